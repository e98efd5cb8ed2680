"""Fibre orientation densities, by constrained spherical deconvolution."""
