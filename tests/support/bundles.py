"""Straight bundles of one cross-section and three lengths, between caps of grey matter."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from fcsc_bids.diffusion.fod import fit_fod
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.transforms import rigid
from tests.support.phantoms import everywhere, fibre_signal, isotropic_signal, scheme

LENGTHS_MM, SECTION_MM2 = (30, 60, 120), 144
_SHAPE = (138, 60, 24)
# Tilted and off the origin, so that no axis or sign can be wrong unseen.
_PLACE = rigid(np.array([-60.0, -20.0, 7.0, 0.1, -0.15, 0.3]), np.zeros(3))


def coarsened(image, factor):
    """Means over cubes of `factor` voxels."""
    x, y, z = (size // factor for size in image.grid.shape)
    cubes = image.data[: x * factor, : y * factor, : z * factor]
    cubes = cubes.reshape(x, factor, y, factor, z, factor, *image.data.shape[3:])
    scaling = np.diag([factor, factor, factor, 1.0])
    scaling[:3, 3] = (factor - 1) / 2
    return Image(cubes.mean(axis=(1, 3, 5), dtype=np.float32), image.affine @ scaling)


@cache
def planted_bundles(voxel_mm=2, directions=40, shells=(2000,)):
    """In fluid. Bundle n joins labels 2n + 1 and 2n + 2; tissues and labels are at 1 mm."""
    kinds, labels = np.zeros(_SHAPE, dtype=int), np.zeros(_SHAPE, dtype=np.int32)
    for n, length in enumerate(LENGTHS_MM):
        across = np.s_[6 + 18 * n : 18 + 18 * n, 6:18]
        labels[(np.s_[1:7], *across)] = 2 * n + 1
        labels[(np.s_[7 + length : 13 + length], *across)] = 2 * n + 2
        kinds[(np.s_[7 : 7 + length], *across)] = 2
    kinds[labels > 0] = 1
    tissues, gradients = (
        Image(np.eye(3, dtype=np.float32)[kinds], _PLACE),
        scheme(directions, shells),
    )
    signals = [
        2 * isotropic_signal(gradients, 3e-3),
        isotropic_signal(gradients),
        fibre_signal(gradients, _PLACE[:3, 0]),
    ]
    shares = coarsened(tissues, voxel_mm)
    clean = shares.data @ np.array(signals)
    real, imaginary = np.random.default_rng(0).normal(0, 15, (2, *clean.shape))
    series = shares.like(np.hypot(clean + real, imaginary).astype(np.float32))
    fit = fit_fod(series, gradients, everywhere(series))
    return SimpleNamespace(
        series=series,
        gradients=gradients,
        tissues=tissues,
        labels=tissues.like(labels),
        fod=fit.fod,
        model=fit.model,
        direction=_PLACE[:3, 0],
    )
