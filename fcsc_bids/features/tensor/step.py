"""The app's tensor step, and its figure."""

from functools import partial
from typing import Any

import numpy as np

from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.tensor_model import model_tensor
from fcsc_bids.features.preprocessing.dwi_step import PreprocessedDwi
from fcsc_bids.findings import note
from fcsc_bids.formats.images import read_image
from fcsc_bids.geometry.image import Grid
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.pipeline.engine.declarations import Output, Result, must_match
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.figures import style
from fcsc_bids.reports.figures.slices import Map, mosaic
from fcsc_bids.reports.page import Page, scan_title

VECTORS = {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz"}
_THREE = "e1 towards e2, e1 towards e3, FA"


def _tensor_map(parameter: str, *, extra: bool = False, **sidecar: object) -> Output:
    model = {"Description": "Tensor, by iteratively weighted least squares"}
    ending = f"space-{{space}}_model-tensor_param-{parameter}_dwimap.nii.gz"
    return Output(ending, extra=extra, Model=model, **sidecar)


class TensorMaps(Result):
    """The tensor maps of one diffusion series. Eigenvectors are in world RAS."""

    fa = _tensor_map("fa", Units="1")
    md = _tensor_map("md", Units="mm^2/s")
    rd = _tensor_map("rd", Units="mm^2/s")
    ad = _tensor_map("ad", Units="mm^2/s")
    e1 = _tensor_map("e1", OrientationEncoding=VECTORS)
    e2 = _tensor_map("e2", OrientationEncoding=VECTORS)
    uncertainty = _tensor_map("uncertainty", Description=f"Jackknife SD of: {_THREE}")
    bias = _tensor_map("bias", extra=True, Description=f"Jackknife bias of: {_THREE}")

    dwi: PreprocessedDwi
    csd_directions: int
    median_fa: float
    voxel_size: str | None = must_match(
        warning="Weights allow for that, but pass-through counts and FA do not. Add the protocol "
        "to --design.",
        default=None,
    )
    shells: str | None = must_match(
        warning="Tensors and tracts depend on the b-values. Add the protocol to --design.",
        default=None,
    )


def _protocol(grid: Grid, gradients: Gradients) -> dict[str, Any]:
    sizes = " x ".join(f"{size:.1f}" for size in np.sort(grid.spacing))
    return {"voxel_size": f"{sizes} mm", "shells": f"b={gradients.describe_shells()}"}


def _show_tensor(page: Page, tensor: TensorMaps, subject: Results) -> None:
    """Add a toggle between plain FA and FA coloured by direction."""
    scan, pictures = scan_title("DWI", tensor.entities), tensor.dwi.anatomy.pictures()

    def plain() -> Any:
        return mosaic(pictures.frame(), [Map(read_image(tensor.fa), "FA", 0, 0.8, "gray")])

    def coloured(palette: str) -> Any:
        anisotropy = read_image(tensor.fa)
        brightness = np.clip(anisotropy.data / 0.7, 0, 1)[..., None]
        tinted = anisotropy.like(
            style.direction_colours(read_image(tensor.e1).data, palette) * brightness
        )
        return mosaic(pictures.frame(), [lambda at: np.c_[sample(tinted, at), np.ones(len(at))]])

    page.figure(
        f"Fractional anisotropy: {scan}",
        f"In colour, {style.DIRECTION_KEY}. The corpus callosum should be red, the cingulum green "
        "and the corticospinal tract blue, with no bright rim.",
        {"Plain": plain} | {name: partial(coloured, name) for name in style.DIRECTION_PALETTES},
    )


@step(
    "tensor", datatype="dwi", title="tensor and jackknife", section="Diffusion", figure=_show_tensor
)
def tensor_maps(out: Outputs, dwi: PreprocessedDwi, resamples: int, seed: int) -> TensorMaps:
    """Write FA, MD, RD, AD, two eigenvectors, and the jackknife's SD and bias."""
    series, gradients, mask = dwi.read_series()
    noise = read_image(dwi.noise) if dwi.noise else None
    model = model_tensor(
        series, gradients, mask, noise=noise, resamples=resamples, seed=seed, threads=out.threads
    )
    for name, image in model.maps.items():
        out.image(getattr(TensorMaps, name), image)
    if dwi.settings is None:
        note(
            "info",
            "How much noise was removed from the imported series is not known.",
            "If it was denoised, the tensor's uncertainty is too small.",
        )
    out.describe(
        "Tensors were fitted by iteratively weighted least squares, and their uncertainty was "
        f"estimated from {resamples} jackknife resamples of 70% of the directions (Taylor and "
        f"Saad 2013){', with the noise that denoising removed put back' if noise else ''}."
    )
    return TensorMaps(
        dwi=dwi,
        csd_directions=dwi.usable_directions(gradients),
        median_fa=round(model.median_fa, 3),
        **_protocol(mask.grid, gradients),
    )
