"""Directions on the sphere."""

import numpy as np

from fcsc_bids.arrays import Array


def fibonacci_sphere(count: int) -> Array:
    """(count, 3) unit vectors, evenly spread."""
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]


def hemisphere(count: int) -> Array:
    """(count, 3) evenly spread axes: unit vectors with z above 0."""
    return fibonacci_sphere(2 * count)[:count]
