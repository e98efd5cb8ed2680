"""Constrained spherical deconvolution (Tournier et al. 2007), multi-tissue for several shells."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.harmonics import basis, degrees
from fcsc_bids.diffusion.responses import Responses
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.threads import chunks, summing_kernel, thread_map

SUPPORTED_DIRECTIONS = 28
LEAST_DIRECTIONS = 15
_LEAST_BVALUE = 700.0
_CONSTRAINED = 300


@dataclass(frozen=True, eq=False)
class CsdFit:
    """The fibre orientation density; and, from several shells, grey matter and fluid fractions."""

    fod: Image
    isotropic: Image | None


def usable_directions(gradients: Gradients) -> int:
    """Distinct directions with enough weighting to tell fibres apart."""
    return gradients[gradients.shells() >= _LEAST_BVALUE].distinct_directions()


def harmonic_degree(gradients: Gradients) -> int:
    """8 with 45 directions or more, and otherwise 6."""
    directions = usable_directions(gradients)
    if directions < LEAST_DIRECTIONS:
        raise TooLittleDataError(
            f"has {directions} directions at b={_LEAST_BVALUE:g} or more, too few for CSD",
            f"It needs {LEAST_DIRECTIONS}; use the tensor.",
        )
    return 8 if directions >= 45 else 6


@summing_kernel
def _solve(matrix: Array, right: Array, factor: Array, solution: Array) -> None:
    """Cholesky's method, without allocating."""
    size = len(right)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / np.sqrt(total) if i == j else total * factor[j, j]
        total = right[i]
        for k in range(i):
            total -= factor[i, k] * solution[k]
        solution[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = solution[i] = solution[i] * factor[i, i]
        for k in range(i):
            solution[k] -= factor[i, k] * value


@summing_kernel
def _deconvolve(start: Array, right: Array, normal: Array, rows: Array, squares: Array) -> Array:
    """Penalise the constraints that are broken, and solve again, until they stay the same.

    Only the constraints that changed are added to the normal matrix or taken from it.
    """
    result, factor = start.copy(), np.empty_like(normal)
    matrix = np.empty_like(normal)
    flat, broken = matrix.reshape(-1), np.empty(len(rows), dtype=np.bool_)
    for voxel in range(len(result)):
        solution = result[voxel]
        matrix[:], broken[:] = normal, False
        for iteration in range(50):
            changed = iteration == 0
            for row in range(len(rows)):
                amplitude = 0.0
                for k in range(len(solution)):
                    amplitude += rows[row, k] * solution[k]
                if (amplitude < 0) != broken[row]:
                    broken[row], changed = amplitude < 0, True
                    sign = 1.0 if amplitude < 0 else -1.0
                    for k in range(len(flat)):
                        flat[k] += sign * squares[row, k]
            if not changed:
                break
            _solve(matrix, right[voxel], factor, solution)
    return result


def fit_csd(
    series: Image, gradients: Gradients, mask: Image, responses: Responses, *, threads: int = 1
) -> CsdFit:
    """With one weighted shell, fibres alone; with more, two tissues too (Jeurissen 2014)."""
    degree = 2 * (responses.fibre.shape[1] - 1)
    orders = degrees(degree)
    tissues = 2 if np.count_nonzero(responses.shells) > 1 else 0
    used = np.ones(len(gradients.bvalues), dtype=bool) if tissues else ~gradients.is_b0
    shell = np.searchsorted(responses.shells, gradients.shells()[used])
    kernels = responses.fibre[:, orders // 2] * np.sqrt(4 * np.pi / (2 * orders + 1))
    fibres = basis(gradients.directions[used], degree) * kernels[shell]
    design = np.c_[fibres, responses.isotropic[shell, :tissues]]
    normal = design.T @ design
    # The weights of the constraints and of the norm are MRtrix3's, so that its thresholds apply.
    strength = responses.fibre[-1, 0] * 50 / _CONSTRAINED * np.sqrt(max(1, used.sum() / 60))
    rows = np.zeros((_CONSTRAINED + tissues, len(normal)))
    rows[:_CONSTRAINED, : len(orders)] = strength * basis(hemisphere(_CONSTRAINED), degree)
    rows[_CONSTRAINED:, len(orders) :] = np.diag(30 * np.sqrt(normal.diagonal()[len(orders) :]))
    weighted = fibres[shell == len(responses.shells) - 1, 0]
    normal[np.diag_indices(len(orders))] += 2e-4 * weighted @ weighted
    smooth = np.r_[orders <= 4, np.ones(tissues, dtype=bool)]
    first_guess = np.linalg.pinv(design * smooth, rcond=1e-6).T
    squares = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    signal = series.data[mask.data][:, used]

    def fit(part: slice) -> Array:
        values = signal[part].astype(float)
        return _deconvolve(values @ first_guess, values @ design, normal, rows, squares)

    fitted = np.concatenate(thread_map(fit, chunks(len(signal), 1024), threads)).astype(np.float32)
    isotropic = unmask(np.maximum(fitted[:, len(orders) :], 0), mask) if tissues else None
    return CsdFit(unmask(fitted[:, : len(orders)], mask), isotropic)
