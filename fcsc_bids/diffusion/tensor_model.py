"""The tensor method: its maps, their uncertainty, and the check of the gradient table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fcsc_bids.diffusion.gradient_check import GradientCheck, check_gradients, judge_gradients
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.tensor import fit_tensor, tensor_part
from fcsc_bids.diffusion.uncertainty import RESAMPLES, jackknife
from fcsc_bids.geometry.image import Image


@dataclass(frozen=True, eq=False)
class TensorModel:
    """The result of `model_tensor`.

    `maps` has `fa`; `md`, `rd` and `ad` in mm2/s; `e1` and `e2` in world RAS; and, after a
    jackknife, `uncertainty` and `bias`.
    """

    maps: dict[str, Image]
    median_fa: float
    gradient_check: GradientCheck | None


def model_tensor(
    series: Image,
    gradients: Gradients,
    mask: Image,
    *,
    noise: Image | None = None,
    resamples: int = RESAMPLES.default,
    seed: int = 0,
    bvec: Path | str | None = None,
    threads: int = 1,
) -> TensorModel:
    """Fit the tensor to a 4D series' Gaussian shells, and jackknife it unless `resamples` is 0.

    `noise` is the SD of what denoising removed. With `bvec`, the name of the table, that is checked
    for flipped and swapped rows. The app gives none, as it checks each run before resampling it.
    """
    series, gradients = tensor_part(series, gradients)
    fit, check = fit_tensor(series, gradients, mask, threads=threads), None
    if bvec:
        judge_gradients(check := check_gradients(fit), bvec)
    maps = fit.maps()
    if resamples:
        spread = jackknife(
            series, gradients, fit, noise=noise, resamples=resamples, seed=seed, threads=threads
        )
        maps |= {"uncertainty": spread.sd, "bias": spread.bias}
    return TensorModel(maps, float(np.median(fit.fa)), check)
