"""A small, representative part of each region (Bowman 2012, sections 2.1 to 2.3)."""

import numpy as np
from scipy import fft

from fcsc_bids.arrays import Array, Mask, Points

VOXELS = 150
LEAST_EXPLAINED, LEAST_MEAN_EXPLAINED = 0.4, 0.6
LEAST_SPECTRUM_EXPLAINED = 0.95
EVENT_WINDOW_S = (4.0, 6.0)
_BAND_EDGES_HZ = np.linspace(0.01, 0.13, 13)


def power_spectra(series: Array, repetition_time: float) -> Array:
    """(voxels, 12): each row's share of power in bands that any run's length and rate can give."""
    length = max(series.shape[1], int(np.ceil(200 / repetition_time)))  # two bins or more to a band
    power = np.abs(fft.rfft(series - series.mean(axis=1, keepdims=True), length)) ** 2
    band = np.digitize(fft.rfftfreq(length, repetition_time), _BAND_EDGES_HZ)
    members = band[:, None] == np.arange(1, len(_BAND_EDGES_HZ))
    spectra = power @ (members / np.maximum(members.sum(axis=0), 1)).astype(np.float32)
    return spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-30)


def typical_voxels(spectra: Array) -> tuple[int, int]:
    """The rows most like the first and the second singular vector of a region's (voxels, bands)."""
    vectors = np.linalg.svd(spectra, full_matrices=False)[2]
    likeness = np.abs(spectra @ vectors[:2].T) / np.linalg.norm(spectra, axis=1, keepdims=True)
    return int(likeness[:, 0].argmax()), int(likeness[:, -1].argmax())


def spectrum_explained(spectra: Array) -> float:
    """The first singular spectrum's share of the sum of squares of a region's (voxels, bands)."""
    values = np.linalg.svd(spectra, compute_uv=False)
    return float(values[0] ** 2 / (values @ values))


def nearest(points: Points, centre: Array, count: int = VOXELS) -> Array:
    """The rows of the `count` points nearest to `centre`."""
    return np.argsort(np.linalg.norm(points - centre, axis=1), kind="stable")[:count]


def engaged_voxels(points: Points, engagement: Array) -> tuple[int, int]:
    """The row of a region's most engaged voxel, and of the most engaged outside its subregion.

    A region with nothing outside that subregion gets the same row twice.
    """
    first = int(engagement.argmax())
    outside = np.setdiff1d(np.arange(len(points)), nearest(points, points[first]))
    return first, int(outside[engagement[outside].argmax()]) if len(outside) else first


def principal_series(series: Array) -> tuple[Array, float]:
    """The first singular time course of (volumes, voxels), and the share of variance it explains.

    It has unit norm and the sign of the voxels' mean. Rows of NaN stay NaN.
    """
    kept, course = np.isfinite(series).all(axis=1), np.full(len(series), np.nan)
    rows = series[kept] - series[kept].mean(axis=0) if kept.sum() > 1 else np.zeros((0, 0))
    if not rows.any():
        return course, np.nan
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    course[kept] = left[:, 0] * (1 if left[:, 0] @ rows.mean(axis=1) >= 0 else -1)
    return course, float(values[0] ** 2 / (values @ values))


def choose_attempts(explained: Array) -> tuple[Array, Mask]:
    """Each region's attempt, and whether it passed, from (subjects, 2 attempts, regions).

    The first is kept if it explains over 40% in every subject and over 60% on average; otherwise
    the second, if that does; otherwise the one that explains more.
    """
    known = np.isfinite(explained)
    means = np.nansum(explained, axis=0) / np.maximum(known.sum(axis=0), 1)
    passes = ~(explained <= LEAST_EXPLAINED).any(axis=0) & (means > LEAST_MEAN_EXPLAINED)
    passed = passes[0] | passes[1]
    return np.where(passed, passes.argmax(axis=0), means.argmax(axis=0)), passed


def event_locked(times: Array, onsets: Array) -> Mask:
    """The volumes, acquired at `times`, that fall 4 to 6 s after an onset."""
    delays = times[:, None] - onsets
    within = (delays >= EVENT_WINDOW_S[0] - 1e-6) & (delays <= EVENT_WINDOW_S[1] + 1e-6)
    return within.sum(axis=1) > 0
