"""Finding and checking inputs; the names and records of derivatives."""
