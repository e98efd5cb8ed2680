"""Diffusion preprocessing and local models."""
