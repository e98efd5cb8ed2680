"""Denoising of BOLD runs, and functional connectivity."""
