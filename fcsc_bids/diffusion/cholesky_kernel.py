"""Many small positive definite systems, solved side by side.

One system's loops would be too short for vector instructions. So each is a column, with its
symmetric matrix packed as the lower triangle, row after row.
"""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined, summing_kernel

SIDE_BY_SIDE = 96


@inlined
def room_for_systems(size: int) -> tuple[Array, Array]:
    """Buffers for the packed matrices and right sides of `SIDE_BY_SIDE` linear systems."""
    # Rows of a length that is not a power of two do not compete for one place in the cache.
    width = SIDE_BY_SIDE + 8
    return np.empty((size * (size + 1) // 2, width)), np.empty((size, width))


@inlined
def solve_in_place(lower: Array, right: Array, count: int) -> None:
    """Cholesky's method for the first `count` columns. `right` becomes the solutions."""
    size, total = len(right), np.empty(count)
    for i in range(size):
        own = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for n in range(count):
                total[n] = lower[own + j, n]
            for k in range(0, j - 3, 4):  # four at a time, to pass over `total` less often
                a, b = own + k, other + k
                for n in range(count):
                    total[n] -= (
                        lower[a, n] * lower[b, n]
                        + lower[a + 1, n] * lower[b + 1, n]
                        + lower[a + 2, n] * lower[b + 2, n]
                        + lower[a + 3, n] * lower[b + 3, n]
                    )
            for k in range(j - j % 4, j):
                for n in range(count):
                    total[n] -= lower[own + k, n] * lower[other + k, n]
            if j < i:
                for n in range(count):
                    lower[own + j, n] = entry = total[n] * lower[other + j, n]
                    right[i, n] -= entry * right[j, n]
            else:
                for n in range(count):
                    lower[own + j, n] = entry = 1 / np.sqrt(total[n])
                    right[i, n] *= entry
    for i in range(size - 1, -1, -1):
        own = i * (i + 1) // 2
        for n in range(count):
            right[i, n] *= lower[own + i, n]
        for j in range(i):
            for n in range(count):
                right[j, n] -= lower[own + j, n] * right[i, n]


@summing_kernel
def solve_packed(matrices: Array, right: Array) -> Array:
    """(size, systems) solutions, from (packed entries, systems) and (size, systems)."""
    solutions = np.empty(right.shape)
    lower, sides = room_for_systems(len(right))
    for first in range(0, right.shape[1], SIDE_BY_SIDE):
        count = min(SIDE_BY_SIDE, right.shape[1] - first)
        for given, held in ((matrices, lower), (right, sides)):
            for k in range(len(given)):
                for n in range(count):
                    held[k, n] = given[k, first + n]
        solve_in_place(lower, sides, count)
        for k in range(len(right)):
            for n in range(count):
                solutions[k, first + n] = sides[k, n]
    return solutions
