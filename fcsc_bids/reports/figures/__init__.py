"""Drawings: arrays in, a matplotlib figure out."""
