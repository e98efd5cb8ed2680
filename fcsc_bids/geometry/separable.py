"""Filters that act on one axis after another.

They give `scipy.ndimage`'s values several times faster, because every inner loop runs along memory
and so can use vector instructions.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.threads import kernel, summing_kernel

_SPLINE_POLE = np.sqrt(3) - 2
_SPLINE_REACH = 9  # the taps beyond are about a millionth of the middle one
_FAR = np.float32(1e30)
_STRETCH = 2048  # values at a time, so that they stay in the fastest cache


@summing_kernel
def _slide(padded: Array, taps: Array, step: int, least: bool, result: Array) -> None:
    """`result[n]` from `padded[n]`, `padded[n + step]`..., one for each tap.

    It is the sum of tap times value; with `least`, the minimum of tap plus value. The taps are
    symmetric, so values are taken in pairs.
    """
    half = len(taps) // 2
    for start in range(0, len(result), _STRETCH):
        into, middle = result[start : start + _STRETCH], padded[start + half * step :]
        for n in range(len(into)):
            into[n] = middle[n] + taps[half] if least else middle[n] * taps[half]
        for number in range(half):
            tap = taps[number]
            one = padded[start + number * step :]
            other = padded[start + (2 * half - number) * step :]
            if least:
                for n in range(len(into)):
                    value = (one[n] if one[n] < other[n] else other[n]) + tap
                    into[n] = value if value < into[n] else into[n]
            else:
                for n in range(len(into)):
                    into[n] += tap * (one[n] + other[n])


@kernel
def _filter_middle(data: Array, taps: Array, places: Array, least: bool) -> Array:
    """Along the middle axis of three. `places` gives the source of each element, once padded."""
    width = data.shape[2]
    result = np.empty((len(data), (len(places) - len(taps) + 1) * width), dtype=np.float32)
    padded = np.empty((len(places), width), dtype=np.float32)
    for block in range(len(data)):
        for n in range(len(places)):
            place = places[n]
            for column in range(width):
                padded[n, column] = data[block, place, column]
        _slide(padded.reshape(-1), taps, width, least, result[block])
    return result


@kernel
def _filter_rows(data: Array, taps: Array, places: Array, least: bool) -> Array:
    """Along the last axis of two. Rows are too short for vectors, so they are laid end to end."""
    size, together = len(places) - len(taps) + 1, 1 + _STRETCH // len(places)
    result = np.empty((len(data), size), dtype=np.float32)
    padded = np.zeros((together + 1, len(places)), dtype=np.float32)
    filtered = np.empty((together, len(places)), dtype=np.float32)
    for first in range(0, len(data), together):
        rows, into = data[first : first + together], result[first : first + together]
        for row in range(len(rows)):
            for n in range(len(places)):
                padded[row, n] = rows[row, places[n]]
        _slide(padded.reshape(-1), taps, 1, least, filtered.reshape(-1))
        for row in range(len(rows)):
            for n in range(size):
                into[row, n] = filtered[row, n]
    return result


def _filter(
    data: Array,
    taps: Sequence[Array],
    edge: Literal["edge", "reflect"],
    *,
    margin: int = 0,
    least: bool = False,
) -> Array:
    """Apply each of `taps` along its axis, as 32-bit floats; the result grows by `margin`."""
    if data.ndim == 3 and data.flags.f_contiguous and not data.flags.c_contiguous:
        return _filter(data.T, taps[::-1], edge, margin=margin, least=least).T
    data = np.require(data, np.float32, ["C", "W"])
    for axis, own in enumerate(taps):
        before, size, after = data.shape[:axis], data.shape[axis], data.shape[axis + 1 :]
        places = np.pad(np.arange(size, dtype=np.uint32), len(own) // 2 + margin, mode=edge)
        blocks = data.reshape((-1, size, int(np.prod(after))) if after else (-1, size))
        along = _filter_middle if after else _filter_rows
        filtered = along(blocks, own.astype(np.float32), places, least)
        data = filtered.reshape(*before, -1, *after)
    return data


def gaussian(data: Array, sigmas: Array) -> Array:
    """Blur the first three axes, by `sigmas` in voxels, cut off at three of them."""
    steps = [np.arange(-int(3 * sigma + 0.5), int(3 * sigma + 0.5) + 1) for sigma in sigmas]
    bells = [np.exp(-0.5 * (n / max(s, 1e-9)) ** 2) for n, s in zip(steps, sigmas, strict=True)]
    return _filter(data, [bell / bell.sum() for bell in bells], "edge")


def spline_coefficients(data: Array) -> Array:
    """Cubic B-spline coefficients of a mirrored volume, with two more voxels on every side."""
    taps = _SPLINE_POLE ** np.abs(np.arange(-_SPLINE_REACH, _SPLINE_REACH + 1))
    return _filter(data, [taps / taps.sum()] * 3, "reflect", margin=2)


def within_reach(mask: Mask, spacing: Array, radius_mm: float) -> Mask:
    """The voxels whose centre is within `radius_mm` of that of a voxel of `mask`."""
    reach = radius_mm * (1 + 1e-6)
    squares = [(mm * np.arange(-int(reach / mm), int(reach / mm) + 1)) ** 2 for mm in spacing]
    return _filter(~mask * _FAR, squares, "edge", least=True) <= reach**2
