"""The diffusion tensor and its uncertainty."""
