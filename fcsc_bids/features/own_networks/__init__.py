"""FATCAT's networks of one subject: ICA, matching to references, and ROIs from a map."""
