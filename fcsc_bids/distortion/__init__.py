"""Susceptibility distortion of echo-planar images."""
