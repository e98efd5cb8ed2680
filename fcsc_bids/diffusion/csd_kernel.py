"""Least squares with a penalty on negative amplitudes, for many voxels side by side.

A symmetric matrix is packed as its lower triangle, row after row.
"""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined, summing_kernel

_SIDE_BY_SIDE = 64
_MOST_ROUNDS = 50


@inlined
def _solve(lower: Array, right: Array, count: int) -> None:
    """Cholesky's method, in place, for the first `count` columns: each is a system of its own.

    One system's loops would be too short for vector instructions.
    """
    size = len(right)
    for i in range(size):
        own = i * (i + 1) // 2
        for j in range(i + 1):
            other, entry = j * (j + 1) // 2, lower[own + j]
            for k in range(0, j - 1, 2):
                a, b, c, d = (
                    lower[own + k],
                    lower[other + k],
                    lower[own + k + 1],
                    lower[other + k + 1],
                )
                for n in range(count):
                    entry[n] -= a[n] * b[n] + c[n] * d[n]
            if j % 2:
                a, b = lower[own + j - 1], lower[other + j - 1]
                for n in range(count):
                    entry[n] -= a[n] * b[n]
            if j < i:
                for n in range(count):
                    entry[n] *= lower[other + j, n]
                    right[i, n] -= entry[n] * right[j, n]
            else:
                for n in range(count):
                    entry[n] = 1 / np.sqrt(entry[n])
                    right[i, n] *= entry[n]
    for i in range(size - 1, -1, -1):
        own = i * (i + 1) // 2
        for n in range(count):
            right[i, n] *= lower[own + i, n]
        for j in range(i):
            for n in range(count):
                right[j, n] -= lower[own + j, n] * right[i, n]


@inlined
def _penalise(matrix: Array, broken: Array, amplitudes: Array, squares: Array, rows: Array) -> bool:
    """Add the newly broken constraints to `matrix`, and take out the mended. True if any."""
    count = 0
    for row in range(len(broken)):
        rows[count] = row
        count += (amplitudes[row] < 0) != broken[row]
        broken[row] = amplitudes[row] < 0
    for n in range(0, count, 4):  # four at a time, to pass over the matrix less often
        a, b = rows[n], rows[min(n + 1, count - 1)]
        c, d = rows[min(n + 2, count - 1)], rows[min(n + 3, count - 1)]
        p, q = 2.0 * broken[a] - 1, (2.0 * broken[b] - 1) * (n + 1 < count)
        r, s = (2.0 * broken[c] - 1) * (n + 2 < count), (2.0 * broken[d] - 1) * (n + 3 < count)
        for k in range(len(matrix)):
            matrix[k] += (
                p * squares[a, k] + q * squares[b, k] + r * squares[c, k] + s * squares[d, k]
            )
    return count > 0


@summing_kernel
def deconvolve(start: Array, right: Array, normal: Array, columns: Array, squares: Array) -> Array:
    """Penalise the constraints that are broken, and solve again, until they stay the same.

    `start` and `right` are (voxels, coefficients), and `columns` is (coefficients, constraints).
    `squares` holds each constraint's packed outer product.
    """
    result, size = start.copy(), len(columns)
    matrices = np.empty((_SIDE_BY_SIDE, len(normal)))
    broken = np.empty((_SIDE_BY_SIDE, len(squares)), dtype=np.bool_)
    rows = np.empty(len(squares), dtype=np.uint32)
    # Rows of a length that is not a power of two do not compete for one place in the cache.
    lower, sides = np.empty((len(normal), _SIDE_BY_SIDE + 8)), np.empty((size, _SIDE_BY_SIDE + 8))
    for first in range(0, len(result), _SIDE_BY_SIDE):
        block = result[first : first + _SIDE_BY_SIDE]
        unsettled = np.arange(len(block))
        matrices[:], broken[:] = normal, False
        for round_ in range(_MOST_ROUNDS):
            amplitudes, count = block[unsettled].astype(np.float32) @ columns, 0
            for n in range(len(unsettled)):
                v = unsettled[n]
                if _penalise(matrices[v], broken[v], amplitudes[n], squares, rows) or round_ == 0:
                    for k in range(len(normal)):
                        lower[k, count] = matrices[v, k]
                    for k in range(size):
                        sides[k, count] = right[first + v, k]
                    unsettled[count] = v
                    count += 1
            if count == 0:
                break
            _solve(lower, sides, count)
            unsettled = unsettled[:count]
            for n in range(count):
                for k in range(size):
                    block[unsettled[n], k] = sides[k, n]
    return result
