"""A field like that over the sinuses and the ears, and what it does to an image."""

import numpy as np

from fcsc_bids.geometry.image import Image, apply_affine
from fcsc_bids.geometry.resampling import sample

READOUT = 0.04


def field_hz(person, points):
    places = person.from_template(np.array([[0.0, 40, -15], [55, -15, -25], [-55, -15, -25]]))
    blobs = np.exp(-((points[:, None] - places) ** 2).sum(axis=2) / (2 * 24.0**2))
    return blobs @ [75, -45, -45]


def true_places(grid, person, polarity):
    """For each voxel, encoded along j: where its signal came from, and how it piled up."""
    step, seen = polarity * READOUT * grid.affine[:3, 1], grid.points()
    true = seen.copy()
    for _ in range(12):
        true = seen - np.outer(field_hz(person, true), step)
    return true, 1 / (1 + field_hz(person, true + step / 2) - field_hz(person, true - step / 2))


def distorted(picture, grid, person, polarity, move=None):
    """`move` takes scanner points to the head's; it is small, so the field is taken as it lay."""
    true, gain = true_places(grid, person, polarity)
    values = sample(picture, true if move is None else apply_affine(move, true)) * gain
    noise = np.random.default_rng(polarity + 1).normal(0, 15, len(values))
    return Image(np.abs(values + noise).reshape(grid.shape).astype(np.float32), grid.affine)
