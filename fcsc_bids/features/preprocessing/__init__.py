"""Preprocessing of T1w images, BOLD runs and diffusion series."""
