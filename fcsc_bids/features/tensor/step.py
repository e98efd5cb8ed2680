"""Local models of a preprocessed diffusion series: the tensor with its uncertainty, and CSD."""

from typing import Any

import numpy as np

from fcsc_bids.diffusion import csd
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.harmonics import find_peaks
from fcsc_bids.diffusion.responses import estimate_responses
from fcsc_bids.diffusion.tensor import fit_tensor, tensor_part
from fcsc_bids.diffusion.uncertainty import jackknife
from fcsc_bids.features.preprocessing.dwi_step import PreprocessedDwi
from fcsc_bids.findings import note
from fcsc_bids.formats.images import read_header, read_image
from fcsc_bids.geometry.image import Grid
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Result, must_match
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.page import Page, scan_title
from fcsc_bids.reports.tractography import add_colour_fa

_VECTORS = {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz"}
HARMONICS = _VECTORS | {"Type": "sh", "SphericalHarmonicBasis": "mrtrix3"}
_THREE = "e1 towards e2, e1 towards e3, FA"


def _tensor_map(parameter: str, *, extra: bool = False, **sidecar: object) -> Output:
    model = {"Description": "Tensor, by iteratively weighted least squares"}
    ending = f"space-{{space}}_model-tensor_param-{parameter}_dwimap.nii.gz"
    return Output(ending, extra=extra, Model=model, **sidecar)


class TensorMaps(Result):
    """Eigenvectors are in world RAS."""

    fa = _tensor_map("fa", Units="1")
    md = _tensor_map("md", Units="mm^2/s")
    rd = _tensor_map("rd", Units="mm^2/s")
    ad = _tensor_map("ad", Units="mm^2/s")
    e1 = _tensor_map("e1", OrientationEncoding=_VECTORS)
    e2 = _tensor_map("e2", OrientationEncoding=_VECTORS)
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

    def values(self) -> dict[str, Any]:
        """Release 0.1.0 recorded no protocol. Its files have it, and its counts depend on it."""
        values = super().values()
        if self.voxel_size is None and self.fa.exists():
            header = read_header(self.fa)
            bvalues = np.repeat([*map(float, self.dwi.shells)], [*self.dwi.shells.values()])
            gradients = Gradients(bvalues, np.outer(bvalues > 0, [1, 0, 0]))
            values |= _protocol(header.grid, gradients)
        return values


def _protocol(grid: Grid, gradients: Gradients) -> dict[str, Any]:
    sizes = " x ".join(f"{size:.1f}" for size in np.sort(grid.spacing))
    return {"voxel_size": f"{sizes} mm", "shells": f"b={gradients.describe_shells()}"}


class CsdMaps(Result):
    """The fibre orientation density (FOD); with several shells, grey matter and fluid too."""

    wm = Output("space-{space}_model-csd_param-wm_dwimap.nii.gz")
    peaks = Output(
        "space-{space}_model-csd_param-peaks_dwimap.nii.gz", OrientationEncoding=_VECTORS
    )
    gm = OptionalOutput("space-{space}_model-csd_param-gm_dwimap.nii.gz")
    csf = OptionalOutput("space-{space}_model-csd_param-csf_dwimap.nii.gz", extra=True)

    dwi: PreprocessedDwi


def _directions(dwi: PreprocessedDwi, gradients: Gradients) -> int:
    """As acquired. Of an imported series only the rotated table is known."""
    if dwi.csd_directions is None:
        return csd.usable_directions(gradients, rotated=True)
    return dwi.csd_directions


def _show_tensor(page: Page, tensor: TensorMaps, subject: Results) -> None:
    title = scan_title("DWI", tensor.entities)
    add_colour_fa(page, tensor.dwi.anatomy.pictures(), title, tensor.fa, tensor.e1)


@step(
    "tensor", datatype="dwi", title="tensor and jackknife", section="Diffusion", figure=_show_tensor
)
def tensor_maps(out: Outputs, dwi: PreprocessedDwi, resamples: int, seed: int) -> TensorMaps:
    """FA, MD, RD, AD, two eigenvectors, and the jackknife's SD and bias."""
    series, gradients, mask = dwi.read_series()
    csd_directions, protocol = _directions(dwi, gradients), _protocol(mask.grid, gradients)
    series, gradients = tensor_part(series, gradients)
    fit = fit_tensor(series, gradients, mask, threads=out.threads)
    for name, image in fit.maps().items():
        out.image(getattr(TensorMaps, name), image)
    noise = read_image(dwi.noise) if dwi.noise else None
    spread = jackknife(
        series, gradients, fit, noise=noise, resamples=resamples, seed=seed, threads=out.threads
    )
    if dwi.settings is None:
        note(
            "info",
            "How much noise was removed from the imported series is not known.",
            "If it was denoised, the tensor's uncertainty is too small.",
        )
    out.image(TensorMaps.uncertainty, spread.sd)
    out.image(TensorMaps.bias, spread.bias)
    out.describe(
        "Tensors were fitted by iteratively weighted least squares, and their uncertainty was "
        f"estimated from {resamples} jackknife resamples of 70% of the directions (Taylor and "
        f"Saad 2013){', with the noise that denoising removed put back' if noise else ''}."
    )
    return TensorMaps(
        dwi=dwi,
        csd_directions=csd_directions,
        median_fa=round(float(np.median(fit.fa)), 3),
        **protocol,
    )


@step("csd", datatype="dwi", title="spherical deconvolution")
def csd_maps(out: Outputs, dwi: PreprocessedDwi) -> CsdMaps:
    """Constrained spherical deconvolution, of three tissues where there are several shells."""
    series, gradients, mask = dwi.read_series()
    lmax = csd.harmonic_degree(gradients, directions=_directions(dwi, gradients))
    tensor = fit_tensor(*tensor_part(series, gradients), mask, threads=out.threads)
    responses = estimate_responses(series, gradients, tensor, lmax)
    fit = csd.fit_csd(series, gradients, mask, responses, threads=out.threads)
    method, cited = "constrained spherical deconvolution", "Tournier et al. 2007"
    if fit.isotropic:
        method, cited = f"multi-tissue {method}", "Jeurissen et al. 2014"
    model = {"Description": method, "Responses": responses}
    encoding = HARMONICS | {"SphericalHarmonicDegree": lmax}
    out.image(CsdMaps.wm, fit.fod, Model=model, OrientationEncoding=encoding)
    out.image(CsdMaps.peaks, find_peaks(fit.fod, threads=out.threads), Model=model)
    if fit.isotropic:
        out.image(CsdMaps.gm, fit.isotropic.volume(0), Model=model)
        out.image(CsdMaps.csf, fit.isotropic.volume(1), Model=model)
    out.describe(f"Fibre orientations were found by {method} to degree {lmax} ({cited}).")
    return CsdMaps(dwi=dwi)
