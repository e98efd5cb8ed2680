"""Even spherical harmonics in MRtrix3's basis, and the peaks of functions made of them."""

from functools import cache

import numpy as np
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.series import MaskedSeries
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.threads import chunks, inlined, kernel, thread_map

PEAKS = 3
LEAST_AMPLITUDE = 0.1
_LEAST_SHARE = 0.25
_SEARCHED = 400
_NEIGHBOURS = 10  # of an axis, with itself


def basis(directions: Array, degree: int) -> Array:
    """(directions, coefficients), for world RAS unit vectors."""
    x, y, z = directions.T[:, :, None]
    ranks = degrees(degree)
    orders = np.arange(len(ranks)) - ranks * (ranks + 1) // 2
    polar, azimuth = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x) % (2 * np.pi)
    values = scipy.special.sph_harm_y(
        ranks, np.abs(orders), polar.astype(float), azimuth.astype(float)
    )
    return np.where(orders < 0, values.imag, values.real) * np.where(orders == 0, 1, np.sqrt(2))


def degrees(degree: int) -> Array:
    """The degree of each coefficient."""
    return np.concatenate([np.full(2 * n + 1, n) for n in range(0, degree + 1, 2)])


def degree_of(coefficients: int) -> int:
    """The highest degree in a series of that length."""
    return round((np.sqrt(8 * coefficients + 1) - 3) / 2)


@cache
def _search_lattice() -> tuple[Array, Array, Array]:
    """Each axis with its two tangents, its nearest axes, and the quadratic fit over those."""
    axes = hemisphere(_SEARCHED)
    near = np.ascontiguousarray(np.argsort(-np.abs(axes @ axes.T), axis=1)[:, :_NEIGHBOURS])
    first = np.cross(axes, [0.0, 0.0, 1.0])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    frames = np.stack([axes, first, np.cross(axes, first)], axis=1)
    along, u, v = np.einsum("dka,dna->kdn", frames, axes[near])
    u, v = u / along, v / along
    fits = np.linalg.pinv(np.stack([u**0, u, v, u * u, u * v, v * v], axis=-1))
    return frames, near, np.ascontiguousarray(fits)


@inlined
def _summit(
    amplitudes: Array, voxel: int, near: Array, fit: Array, q: Array
) -> tuple[float, float]:
    """The tangent-plane offsets of the peak of a quadratic through an axis's neighbours."""
    q[:] = 0
    for n in range(len(near)):
        for term in range(6):
            q[term] += fit[term, n] * amplitudes[near[n], voxel]
    curvature = max(4 * q[3] * q[5] - q[4] * q[4], 1e-12)
    u = min(max((q[4] * q[2] - 2 * q[5] * q[1]) / curvature, -0.12), 0.12)
    v = min(max((q[4] * q[1] - 2 * q[3] * q[2]) / curvature, -0.12), 0.12)
    return u, v


@kernel
def _peaks(amplitudes: Array, largest: Array, frames: Array, near: Array, fits: Array) -> Array:
    """`amplitudes` is (axes, voxels), so that many voxels are compared at once."""
    voxels, q = amplitudes.shape[1], np.empty(6)
    peaks, heights = np.zeros((voxels, PEAKS, 3), dtype=np.float32), np.zeros((voxels, PEAKS))
    least = np.maximum(LEAST_AMPLITUDE, _LEAST_SHARE * largest.astype(np.float64))
    stands_out = np.empty(voxels, dtype=np.uint8)
    for d in range(len(amplitudes)):
        values = amplitudes[d]
        for voxel in range(voxels):
            stands_out[voxel] = values[voxel] >= least[voxel]
        for n in range(1, _NEIGHBOURS):
            beside = amplitudes[near[d, n]]
            for voxel in range(voxels):
                stands_out[voxel] &= values[voxel] > beside[voxel]
        for voxel in range(voxels):
            if not stands_out[voxel] or values[voxel] <= heights[voxel, -1]:
                continue
            u, v = _summit(amplitudes, voxel, near[d], fits[d], q)
            place = PEAKS - 1
            while place > 0 and heights[voxel, place - 1] < values[voxel]:
                heights[voxel, place] = heights[voxel, place - 1]
                for a in range(3):
                    peaks[voxel, place, a] = peaks[voxel, place - 1, a]
                place -= 1
            heights[voxel, place], scale = values[voxel], values[voxel] / np.sqrt(1 + u * u + v * v)
            for a in range(3):
                peaks[voxel, place, a] = scale * (
                    frames[d, 0, a] + u * frames[d, 1, a] + v * frames[d, 2, a]
                )
    return peaks


def find_peaks(fod: Image, *, threads: int = 1) -> Image:
    """Up to three world RAS vectors a voxel, as long as their amplitude, the largest first."""
    mask = fod.like(fod.data[..., 0] > 0)
    frames, near, fits = _search_lattice()
    to_amplitudes = basis(frames[:, 0], degree_of(fod.data.shape[3])).T.astype(np.float32)
    coefficients = MaskedSeries(fod, mask)

    def search(part: slice) -> Array:
        amplitudes = (coefficients[part].astype(np.float32) @ to_amplitudes).T.copy()
        return _peaks(amplitudes, amplitudes.max(axis=0), frames, near, fits)

    found = thread_map(search, chunks(len(coefficients), 512) or [slice(0, 0)], threads)
    return unmask(np.concatenate(found).reshape(-1, 3 * PEAKS), mask)
