"""Least squares with a penalty on negative amplitudes, for many voxels side by side.

A symmetric matrix is packed as its lower triangle, row after row.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.cholesky_kernel import SIDE_BY_SIDE, room_for_systems, solve_in_place
from fcsc_bids.threads import inlined, summing_kernel

_MOST_ROUNDS = 50
_WHOLE_VECTORS = 32  # a loop over a multiple of this many floats leaves none to do one by one


class Constraints(NamedTuple):
    """Amplitudes to keep from being negative: a broken one adds its outer product to the matrix.

    Products of harmonics are sparse sums of those up to twice the degree. So the broken constraints
    are first summed as such harmonics, which are far fewer than the matrix's entries.
    """

    columns: Array  # (coefficients, constraints)
    harmonics: Array  # (constraints, harmonics), padded with columns of zeros
    starts: Array  # with the next two, a CSR matrix of (packed entries, harmonics)
    terms: Array
    factors: Array

    @classmethod
    def of(cls, rows: Array, harmonics: Array) -> "Constraints":
        """Pack (constraints, coefficients) rows, given their products' (constraints, harmonics)."""
        first, second = np.tril_indices(rows.shape[1])
        products = np.linalg.lstsq(harmonics, rows[:, first] * rows[:, second])[0].T
        sizes = np.linalg.norm(rows, axis=0)
        products[np.abs(products) < 1e-10 * (sizes[first] * sizes[second])[:, None]] = 0
        entries = sparse.csr_array(products)
        padded = np.pad(harmonics, [(0, 0), (0, -harmonics.shape[1] % _WHOLE_VECTORS)])
        return cls(
            np.ascontiguousarray(rows.T, dtype=np.float32),
            np.ascontiguousarray(padded, dtype=np.float32),
            entries.indptr.astype(np.uint32),
            entries.indices.astype(np.uint32),
            entries.data,
        )


@inlined
def _assemble(lower: Array, normal: Array, constraints: Constraints, sums: Array) -> None:
    """Each voxel's matrix, from the (harmonics, voxels) `sums` of its broken constraints."""
    terms, factors, count = constraints.terms, constraints.factors, sums.shape[1]
    for k in range(len(normal)):
        start, end = np.int64(constraints.starts[k]), np.int64(constraints.starts[k + 1])
        for n in range(count):
            lower[k, n] = normal[k]
        for at in range(start, end - 2, 3):  # three at a time, to pass over `lower` less often
            a, b, c = terms[at], terms[at + 1], terms[at + 2]
            x, y, z = factors[at], factors[at + 1], factors[at + 2]
            for n in range(count):
                lower[k, n] += x * sums[a, n] + y * sums[b, n] + z * sums[c, n]
        for at in range(end - (end - start) % 3, end):
            term, factor = terms[at], factors[at]
            for n in range(count):
                lower[k, n] += factor * sums[term, n]


@inlined
def _as_columns(columns: Array, rows: Array, chosen: Array) -> None:
    for n in range(len(chosen)):
        for k in range(rows.shape[1]):
            columns[k, n] = rows[chosen[n], k]


@inlined
def _revise(block: Array, amplitudes: Array, broken: Array, sums: Array, harmonics: Array) -> Array:
    """Bring `broken` and its `sums` up to date for a block of voxels; return those that changed.

    After the first round few constraints change, so their flags are searched eight at a time.
    """
    flags = np.zeros((len(harmonics) + 7) // 8 * 8, dtype=np.uint8)
    eights, changed = flags.view(np.uint64), np.empty(len(flags), dtype=np.uint32)
    unsettled = np.empty(len(block), dtype=np.bool_)
    for n, voxel in enumerate(block):
        for row in range(len(harmonics)):
            flags[row] = (amplitudes[n, row] < 0) != broken[voxel, row]
        count = np.uint64(0)
        for eight in range(len(eights)):
            if eights[eight]:
                for place in range(8):
                    changed[count] = 8 * eight + place
                    count += flags[8 * eight + place]
        for at in range(count):
            row = changed[at]
            sign = np.float32(1 - 2 * broken[voxel, row])
            broken[voxel, row] = not broken[voxel, row]
            for term in range(sums.shape[1]):
                sums[voxel, term] += sign * harmonics[row, term]
        unsettled[n] = count > 0
    return block[unsettled]


@summing_kernel
def deconvolve(start: Array, right: Array, normal: Array, constraints: Constraints) -> Array:
    """Penalise the constraints that are broken, and solve again, until they stay the same.

    `start` and `right` are (voxels, coefficients), and `normal` is packed.
    """
    columns, harmonics, result = constraints.columns, constraints.harmonics, start.copy()
    broken = start.astype(np.float32) @ columns < 0
    sums = broken.astype(np.float32) @ harmonics
    lower, sides = room_for_systems(len(columns))
    unsettled = np.arange(len(result))
    for _ in range(_MOST_ROUNDS):
        count = 0
        for first in range(0, len(unsettled), SIDE_BY_SIDE):
            block = unsettled[first : first + SIDE_BY_SIDE]
            own_sums = np.empty((sums.shape[1], len(block)), dtype=np.float32)
            _as_columns(own_sums, sums, block)
            _as_columns(sides, right, block)
            _assemble(lower, normal, constraints, own_sums)
            solve_in_place(lower, sides, len(block))
            solved = np.empty((len(block), len(sides)), dtype=np.float32)
            for n, voxel in enumerate(block):
                for k in range(len(sides)):
                    result[voxel, k] = solved[n, k] = sides[k, n]
            for voxel in _revise(block, solved @ columns, broken, sums, harmonics):
                unsettled[count] = voxel
                count += 1
        unsettled = unsettled[:count]
    return result
