"""Interpolation kernels. They give SciPy's `map_coordinates` values, several times faster."""

import numpy as np

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.threads import inlined, kernel


@inlined
def _voxel(to_voxels: Affine, points: Points, n: int, axis: int) -> float:
    row = to_voxels[axis]
    return row[0] * points[n, 0] + row[1] * points[n, 1] + row[2] * points[n, 2] + row[3]


@inlined
def _within(data: Array, x: float, y: float, z: float) -> bool:
    return (
        -0.5 <= x <= data.shape[0] - 0.5
        and -0.5 <= y <= data.shape[1] - 0.5
        and -0.5 <= z <= data.shape[2] - 0.5
    )


@inlined
def _bracket(position: float, size: int) -> tuple[int, int, float]:
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return low, min(low + 1, size - 1), position - low


@kernel
def linear(data: Array, to_voxels: Affine, points: Points, extend: bool) -> Array:
    """(points, channels) from (x, y, z, channels). Outside: the edge if `extend`, or else 0."""
    values = np.zeros((len(points), data.shape[3]), dtype=np.float32)
    for n in range(len(points)):
        x = _voxel(to_voxels, points, n, 0)
        y = _voxel(to_voxels, points, n, 1)
        z = _voxel(to_voxels, points, n, 2)
        if not (_within(data, x, y, z) or (extend and np.isfinite(x + y + z))):
            continue
        i0, i1, u = _bracket(x, data.shape[0])
        j0, j1, v = _bracket(y, data.shape[1])
        k0, k1, w = _bracket(z, data.shape[2])
        for c in range(data.shape[3]):
            a = data[i0, j0, k0, c] * (1 - w) + data[i0, j0, k1, c] * w
            b = data[i0, j1, k0, c] * (1 - w) + data[i0, j1, k1, c] * w
            d = data[i1, j0, k0, c] * (1 - w) + data[i1, j0, k1, c] * w
            e = data[i1, j1, k0, c] * (1 - w) + data[i1, j1, k1, c] * w
            values[n, c] = (a * (1 - v) + b * v) * (1 - u) + (d * (1 - v) + e * v) * u
    return values


@inlined
def _spline_weights(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    return s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6


@kernel
def cubic(padded: Array, to_voxels: Affine, points: Points) -> Array:
    """Values from 3D B-spline coefficients with two more voxels on every side; 0 outside."""
    values = np.zeros(len(points), dtype=np.float32)
    core = padded[2:-2, 2:-2, 2:-2]
    for n in range(len(points)):
        x = _voxel(to_voxels, points, n, 0)
        y = _voxel(to_voxels, points, n, 1)
        z = _voxel(to_voxels, points, n, 2)
        if not _within(core, x, y, z):
            continue
        i, j, k = int(x + 1), int(y + 1), int(z + 1)
        u, v, w = _spline_weights(x + 1 - i), _spline_weights(y + 1 - j), _spline_weights(z + 1 - k)
        total = 0.0
        for a in range(4):
            for b in range(4):
                line = w[0] * padded[i + a, j + b, k] + w[1] * padded[i + a, j + b, k + 1]
                line += w[2] * padded[i + a, j + b, k + 2] + w[3] * padded[i + a, j + b, k + 3]
                total += u[a] * v[b] * line
        values[n] = total
    return values
