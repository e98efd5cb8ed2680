"""The ACT tractogram with SIFT2 weights, and connectomes of where streamlines end."""
