"""Every eigenvalue of a small symmetric matrix, and then only the eigenvectors that are wanted.

Householder reflections make the matrix tridiagonal, and shifted plane rotations make that diagonal
(Golub and Van Loan, Matrix Computations, section 8.3). Both are kept and applied afterwards to the
few wanted columns, which a library call would have to be told of before the eigenvalues are known.
"""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined

_ROUNDING = 2.0**-52


@inlined
def room_for_rotations(size: int) -> Array:
    """Rows of (axis, cosine, sine). About size² are used."""
    return np.empty((8 * size * size + 64, 3))


@inlined
def _reflect(matrix: Array) -> tuple[Array, Array]:
    """The tridiagonal form's two diagonals. Row i is left holding v of its reflection, I - vv'."""
    size = len(matrix)
    beside, pushed = np.zeros(size), np.empty(size)
    for i in range(size - 1, 0, -1):
        v, squares = matrix[i], 0.0
        for k in range(i):
            squares += v[k] * v[k]
        if squares == 0:
            continue
        length = np.sqrt(squares)
        scale = 1 / np.sqrt(length * (length + abs(v[i - 1])))
        beside[i - 1] = -length if v[i - 1] > 0 else length
        v[i - 1] -= beside[i - 1]
        for k in range(i):
            v[k] *= scale
        along = 0.0
        for j in range(i):
            row, total = matrix[j], 0.0
            for k in range(i):
                total += row[k] * v[k]
            pushed[j] = total
            along += total * v[j]
        for k in range(i):
            pushed[k] -= 0.5 * along * v[k]
        for j in range(i):
            row, first, second = matrix[j], v[j], pushed[j]
            for k in range(i):
                row[k] -= first * pushed[k] + second * v[k]
    return np.diag(matrix).copy(), beside


@inlined
def eigenvalues(matrix: Array, rotations: Array) -> tuple[Array, int]:
    """In no order, and the count of `rotations`. Both arguments are written for `eigenvectors`."""
    diagonal, beside = _reflect(matrix)
    negligible = _ROUNDING * (np.abs(diagonal).max() + np.abs(beside).max())
    count, low, size = 0, 0, len(matrix)
    while low < size - 1:
        high = low
        while abs(beside[high]) > negligible:
            high += 1
        if high == low:
            low += 1
            continue
        if count + size > len(rotations):
            raise ArithmeticError("The eigenvalues did not converge.")
        half = (diagonal[low + 1] - diagonal[low]) / 2
        root = np.copysign(np.sqrt(half * half + beside[low] ** 2), half)
        shift = diagonal[low] - beside[low] ** 2 / (half + root)
        # Each rotation clears the entry that the one before it pushed outside the band.
        kept, stray = diagonal[high] - shift, beside[high - 1]
        for i in range(high - 1, low - 1, -1):
            length = np.sqrt(kept * kept + stray * stray)
            cosine, sine = (kept / length, stray / length) if length > 0 else (1.0, 0.0)
            if i < high - 1:
                beside[i + 1] = length
            mixed = sine * (diagonal[i] - diagonal[i + 1]) + 2 * cosine * beside[i]
            diagonal[i] -= sine * mixed
            diagonal[i + 1] += sine * mixed
            kept = beside[i] = cosine * mixed - beside[i]
            if i > low:
                stray = sine * beside[i - 1]
                beside[i - 1] *= cosine
            rotations[count, 0], rotations[count, 1], rotations[count, 2] = i, cosine, sine
            count += 1
    return diagonal, count


@inlined
def eigenvectors(matrix: Array, rotations: Array, wanted: Array) -> Array:
    """(wanted, size): those of the eigenvalues at the places `wanted`."""
    columns = np.zeros((len(matrix), len(wanted)))
    for n in range(len(wanted)):
        columns[wanted[n], n] = 1
    for step in range(len(rotations) - 1, -1, -1):
        i, cosine, sine = int(rotations[step, 0]), rotations[step, 1], rotations[step, 2]
        upper, lower = columns[i], columns[i + 1]
        for n in range(len(wanted)):
            upper[n], lower[n] = (
                cosine * upper[n] + sine * lower[n],
                cosine * lower[n] - sine * upper[n],
            )
    vectors = np.ascontiguousarray(columns.T)
    for i in range(1, len(matrix)):
        v = matrix[i]
        for n in range(len(wanted)):
            vector, along = vectors[n], 0.0
            for k in range(i):
                along += v[k] * vector[k]
            for k in range(i):
                vector[k] -= along * v[k]
    return vectors
