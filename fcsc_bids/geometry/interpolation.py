"""Kernels that place points and read images at them.

They give NumPy's and `scipy.ndimage.map_coordinates`' values, several times faster. Indices are
unsigned, which spares Numba its test for negative ones.
"""

import numpy as np

from fcsc_bids.arrays import Affine, Array, Mask, Points
from fcsc_bids.threads import inlined, kernel

Weights = tuple[np.float32, np.float32, np.float32, np.float32]
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


@inlined
def _mapped(m: Affine, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@kernel
def map_affine(affine: Affine, points: Points) -> Points:
    """(n, 3) points through an affine."""
    result = np.empty_like(points)
    for n in range(len(points)):
        x, y, z = _mapped(affine, points[n, 0], points[n, 1], points[n, 2])
        result[n, 0], result[n, 1], result[n, 2] = x, y, z
    return result


@kernel
def voxel_points(affine: Affine, mask: Mask) -> Points:
    """(n, 3) world positions of the voxels of `mask`, in mm and in C order."""
    result, n = np.empty((np.count_nonzero(mask), 3)), 0
    for i in range(mask.shape[0]):
        for j in range(mask.shape[1]):
            for k in range(mask.shape[2]):
                if mask[i, j, k]:
                    result[n, 0], result[n, 1], result[n, 2] = _mapped(affine, i, j, k)
                    n += 1
    return result


@inlined
def _within(shape: tuple[int, ...], x: float, y: float, z: float) -> bool:
    return -0.5 <= x < shape[0] - 0.5 and -0.5 <= y < shape[1] - 0.5 and -0.5 <= z < shape[2] - 0.5


@inlined
def _bracket(position: float, size: int, stride: int) -> tuple[np.uint64, np.uint64, np.float32]:
    """The offset of the voxel below, the step to the one above, and the share of the way."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return np.uint64(low * stride), np.uint64(stride * (low + 1 < size)), np.float32(position - low)


@inlined
def _between(flat: Array, at: np.uint64, step: np.uint64, share: np.float32) -> np.float32:
    return flat[at] + share * (flat[at + step] - flat[at])


@kernel
def linear(data: Array, to_voxels: Affine, points: Points, extend: bool) -> Array:
    """(points, channels) from (x, y, z, channels). Outside: the edge if `extend`, or else 0."""
    rows, columns, depth, channels = data.shape
    values, flat = np.zeros((len(points), channels), dtype=np.float32), data.reshape(-1)
    for n in range(len(points)):
        x, y, z = _mapped(to_voxels, points[n, 0], points[n, 1], points[n, 2])
        if not (_within(data.shape, x, y, z) or (extend and np.isfinite(x + y + z))):
            continue
        i, di, u = _bracket(x, rows, columns * depth * channels)
        j, dj, v = _bracket(y, columns, depth * channels)
        k, dk, w = _bracket(z, depth, channels)
        for channel in range(channels):
            at = i + j + k + np.uint64(channel)
            a, b = _between(flat, at, dk, w), _between(flat, at + dj, dk, w)
            c, d = _between(flat, at + di, dk, w), _between(flat, at + di + dj, dk, w)
            near, far = a + v * (b - a), c + v * (d - c)
            values[n, channel] = near + u * (far - near)
    return values


@inlined
def _spline_weights(t: float) -> Weights:
    s = 1 - t
    a, b = np.float32(s * s * s * (1 / 6)), np.float32(2 / 3 - t * t * (1 - 0.5 * t))
    c, d = np.float32(2 / 3 - s * s * (1 - 0.5 * s)), np.float32(t * t * t * (1 / 6))
    return a, b, c, d


@inlined
def _line(flat: Array, at: np.uint64, w: Weights) -> np.float32:
    first = w[0] * flat[at] + w[1] * flat[at + _ONE]
    return first + (w[2] * flat[at + _TWO] + w[3] * flat[at + _THREE])


@inlined
def _plane(flat: Array, at: np.uint64, step: np.uint64, v: Weights, w: Weights) -> np.float32:
    first = v[0] * _line(flat, at, w) + v[1] * _line(flat, at + step, w)
    third, fourth = _line(flat, at + _TWO * step, w), _line(flat, at + _THREE * step, w)
    return first + (v[2] * third + v[3] * fourth)


@kernel
def cubic(padded: Array, to_voxels: Affine, points: Points) -> Array:
    """Values from 3D B-spline coefficients with two more voxels on every side; 0 outside."""
    values, flat = np.zeros(len(points), dtype=np.float32), padded.reshape(-1)
    rows, columns, depth = padded.shape
    di, dj = np.uint64(columns * depth), np.uint64(depth)
    for n in range(len(points)):
        x, y, z = _mapped(to_voxels, points[n, 0], points[n, 1], points[n, 2])
        if not _within((rows - 4, columns - 4, depth - 4), x, y, z):
            continue
        i, j, k = int(x + 1), int(y + 1), int(z + 1)
        u, v, w = _spline_weights(x + 1 - i), _spline_weights(y + 1 - j), _spline_weights(z + 1 - k)
        at = np.uint64((i * columns + j) * depth + k)
        values[n] = (
            u[0] * _plane(flat, at, dj, v, w)
            + u[1] * _plane(flat, at + di, dj, v, w)
            + u[2] * _plane(flat, at + _TWO * di, dj, v, w)
            + u[3] * _plane(flat, at + _THREE * di, dj, v, w)
        )
    return values
