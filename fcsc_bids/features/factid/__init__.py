"""FATCAT's tractography, and connectomes of the streamlines that pass through regions."""
