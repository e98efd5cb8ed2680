"""A fibre orientation density (FOD) for any scan, by the best method that its table allows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fcsc_bids.cores import Lane
from fcsc_bids.diffusion import csd
from fcsc_bids.diffusion.gradient_check import GradientCheck, check_gradients, judge_gradients
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.responses import Responses, estimate_responses
from fcsc_bids.diffusion.tensor import TensorFit, fit_tensor, tensor_part, tensor_volumes
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.sphere import hemisphere

_PREDICTED_DIRECTIONS = 40


@dataclass(frozen=True, eq=False)
class FodModel:
    """The result of `fit_fod`."""

    fod: Image  # even spherical harmonics, in MRtrix3's basis
    tissues: dict[str, Image]  # `gm` and `csf`, if there are several shells
    model: str  # "csd", "msmt-csd" or "tensor"
    degree: int
    responses: Responses
    tensor: TensorFit
    gradient_check: GradientCheck | None


def _predicted_series(
    series: Image, gradients: Gradients, tensor: TensorFit
) -> tuple[Image, Gradients]:
    """Predict one shell from the tensors. Its FOD has the usual units, but no crossings."""
    used = gradients[tensor_volumes(gradients)]
    bvalue, axes = used.bvalues[~used.is_b0].mean(), hemisphere(_PREDICTED_DIRECTIONS)
    diffusivities = np.einsum(
        "vdk,vk->vd", (axes @ tensor.eigenvectors) ** 2, tensor.eigenvalues
    ).astype(np.float32)
    b0 = series.data[tensor.mask.data][:, gradients.is_b0].mean(axis=1, keepdims=True)
    predicted = unmask(np.c_[b0, b0 * np.exp(-np.float32(bvalue) * diffusivities)], tensor.mask)
    return predicted, Gradients(np.r_[0, np.full(len(axes), bvalue)], np.r_[np.zeros((1, 3)), axes])


def fit_fod(
    series: Image,
    gradients: Gradients,
    mask: Image,
    *,
    model: Literal["auto", "csd", "tensor"] = "auto",
    directions: int | None = None,
    degree: int | None = None,
    bvec: Path | str | None = None,
    threads: int = 1,
) -> FodModel:
    """Fit the FOD of a 4D series. With too few directions, "auto" falls back on the tensors.

    `directions` is `csd.usable_directions` of the table as acquired, if this one has been rotated.
    With `bvec`, the name of the table, that is checked for flipped and swapped rows.
    """
    directions = csd.usable_directions(gradients) if directions is None else directions
    too_few = directions < (least := csd.LEAST_DIRECTIONS)
    from_tensor = model == "tensor" or (model == "auto" and too_few)
    usual = 6 if from_tensor else csd.harmonic_degree(gradients, directions=directions)
    if too_few:
        seen = f"The series has {directions} directions fit for CSD, which needs {least}."
        note("warning", seen, "The FOD follows the tensors, and misses tracts that cross others.")
    elif directions < csd.SUPPORTED_DIRECTIONS and not from_tensor:
        seen = f"With {directions} directions, CSD resolves only wide crossings."
        note(
            "info", seen, "It was used all the same; the app's --diffusion-model tensor avoids it."
        )
    tensor = fit_tensor(*tensor_part(series, gradients), mask, threads=threads)
    checking = Lane(lambda: check_gradients(tensor)) if bvec else None
    if from_tensor:
        series, gradients = _predicted_series(series, gradients, tensor)
    responses = estimate_responses(series, gradients, tensor, degree or usual)
    fit = csd.fit_csd(series, gradients, mask, responses, threads=threads)
    check = checking.result() if checking else None
    if check and bvec:
        judge_gradients(check, bvec)
    tissues = (
        {"gm": fit.isotropic.volume(0), "csf": fit.isotropic.volume(1)} if fit.isotropic else {}
    )
    name = "tensor" if from_tensor else "msmt-csd" if tissues else "csd"
    return FodModel(fit.fod, tissues, name, degree or usual, responses, tensor, check)
