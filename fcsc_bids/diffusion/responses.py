"""The signal of one fibre population, of grey matter and of fluid, estimated from the scan."""

from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.tensor import TensorFit
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import erode

_VOXELS = 300


@dataclass(frozen=True, eq=False)
class Responses:
    """One row for each of `shells`."""

    shells: Array
    fibre: Array  # zonal harmonic coefficients of degree 0, 2, 4...
    isotropic: Array  # the signal of grey matter, then of fluid


def estimate_responses(
    series: Image, gradients: Gradients, fit: TensorFit, degree: int
) -> Responses:
    """Fibres from the highest FA, grey matter from the lowest, and fluid from the highest MD."""
    fa, diffusivity = fit.fa, fit.eigenvalues.mean(axis=1)
    sound = erode(fit.mask, 6.0).data[fit.mask.data] & (fit.eigenvalues[:, 2] > 0) & (fa < 0.95)
    if sound.sum() < 10:
        raise DataError("has too few sound voxels for a fibre response", "Check the mask.")
    count = min(_VOXELS, max(10, int(sound.sum()) // 20))
    fibres = np.argsort(np.where(sound, -fa, 1))[:count]
    fluid = np.argsort(np.where(sound, -diffusivity, 1))[:count]
    fluid = fluid[diffusivity[fluid] > 0.8 * diffusivity[fluid[:10]].min()]  # there may be little
    tissue = sound & (diffusivity < 1.3 * np.median(diffusivity[sound]))
    grey = np.argsort(np.where(tissue, fa, 2))[:count]
    signal, shell_of = series.data[fit.mask.data], gradients.shells()
    shells, orders = np.unique(shell_of), np.arange(0, degree + 1, 2)
    fibre, isotropic = np.zeros((len(shells), len(orders))), np.zeros((len(shells), 2))
    for row, shell in enumerate(shells):
        own = shell_of == shell
        cosines = (fit.eigenvectors[fibres, :, 0] @ gradients.directions[own].T).reshape(-1, 1)
        used = orders if shell else orders[:1]
        zonal = np.sqrt((2 * used + 1) / (4 * np.pi)) * eval_legendre(used, cosines)
        fibre[row, : len(used)] = np.linalg.lstsq(zonal, signal[fibres][:, own].ravel())[0]
        isotropic[row] = signal[grey][:, own].mean(), signal[fluid][:, own].mean()
    return Responses(shells, fibre, isotropic)
