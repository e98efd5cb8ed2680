"""Constrained spherical deconvolution (Tournier et al. 2007), multi-tissue for several shells."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.csd_kernel import Constraints, deconvolve
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.harmonics import basis, degrees
from fcsc_bids.diffusion.responses import Responses, response_bvalues
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.series import MaskedSeries
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.threads import chunks, thread_map

SUPPORTED_DIRECTIONS = 28
LEAST_DIRECTIONS = 15
_LEAST_BVALUE = 700.0
_HEAD_TURN_DEG = 10.0
_LEAST_BVALUE_RATIO = 1.3  # closer b-values do not tell tissues apart
_CONSTRAINED = 300


@dataclass(frozen=True, eq=False)
class CsdFit:
    """The fibre orientation density; and, from several shells, grey matter and fluid fractions."""

    fod: Image
    isotropic: Image | None


def usable_directions(gradients: Gradients, *, rotated: bool = False) -> int:
    """Distinct directions with enough weighting to tell fibres apart.

    Count them in the table as acquired: once each volume is rotated with the head, repeats no
    longer coincide. Where only such a table is left, `rotated` allows for a head's turn.
    """
    strong = gradients[gradients.shells() >= _LEAST_BVALUE]
    return strong.distinct_directions(within_deg=_HEAD_TURN_DEG if rotated else 3.0)


def harmonic_degree(gradients: Gradients, *, directions: int | None = None) -> int:
    """8 with 45 directions or more, and otherwise 6. `directions` is the count as acquired."""
    directions = usable_directions(gradients) if directions is None else directions
    if directions < LEAST_DIRECTIONS:
        raise TooLittleDataError(
            f"has {directions} directions at b={_LEAST_BVALUE:g} or more, too few for CSD",
            f"It needs {LEAST_DIRECTIONS}; use the tensor.",
        )
    return 8 if directions >= 45 else 6


def fit_csd(
    series: Image, gradients: Gradients, mask: Image, responses: Responses, *, threads: int = 1
) -> CsdFit:
    """Constrained spherical deconvolution; multi-tissue with several shells (Jeurissen 2014)."""
    degree = 2 * (responses.fibre.shape[1] - 1)
    orders = degrees(degree)
    tissues = 2 if responses.shells[-1] >= _LEAST_BVALUE_RATIO * responses.shells[1] else 0
    used = np.ones(len(gradients.bvalues), dtype=bool) if tissues else ~gradients.is_b0
    shell = np.searchsorted(responses.shells, response_bvalues(gradients)[used])
    kernels = responses.fibre[:, orders // 2] * np.sqrt(4 * np.pi / (2 * orders + 1))
    fibres = basis(gradients.directions[used], degree) * kernels[shell]
    design = np.c_[fibres, responses.isotropic[shell, :tissues]]
    normal = design.T @ design
    # The weights of the constraints and of the norm are MRtrix3's, so that its thresholds apply.
    strength = responses.fibre[-1, 0] * 50 / _CONSTRAINED * np.sqrt(max(1, used.sum() / 60))
    rows = np.zeros((_CONSTRAINED + tissues, len(normal)))
    rows[:_CONSTRAINED, : len(orders)] = strength * basis(hemisphere(_CONSTRAINED), degree)
    rows[_CONSTRAINED:, len(orders) :] = np.diag(30 * np.sqrt(normal.diagonal()[len(orders) :]))
    weighted = fibres[responses.shells[shell] >= responses.shells[-1] / _LEAST_BVALUE_RATIO, 0]
    normal[np.diag_indices(len(orders))] += 2e-4 * weighted @ weighted
    smooth = np.r_[orders <= 4, np.ones(tissues, dtype=bool)]
    first_guess = np.linalg.pinv(design * smooth, rcond=1e-6).T
    doubled = block_diag(basis(hemisphere(_CONSTRAINED), 2 * degree), *[1.0] * tissues)
    constraints, packed = Constraints.of(rows, doubled), normal[np.tril_indices(len(normal))]
    signal = MaskedSeries(series, mask)
    fod = np.zeros((*mask.data.shape, len(orders)), dtype=np.float32)

    def fit(part: slice) -> Array:
        values = signal[part][:, used].astype(float)
        fitted = deconvolve(values @ first_guess, values @ design, packed, constraints)
        fod[*signal.voxels[part].T] = fitted[:, : len(orders)]
        return np.maximum(fitted[:, len(orders) :].astype(np.float32), 0)

    isotropic = np.concatenate(thread_map(fit, chunks(len(signal), 1024), threads))
    return CsdFit(mask.like(fod), unmask(isotropic, mask) if tissues else None)
