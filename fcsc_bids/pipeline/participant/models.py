"""Local models of a preprocessed diffusion series: the tensor with its uncertainty, and CSD."""

import numpy as np

from fcsc_bids.bids.derivatives import read_dwi
from fcsc_bids.bids.records import Record
from fcsc_bids.diffusion import csd
from fcsc_bids.diffusion.harmonics import find_peaks
from fcsc_bids.diffusion.responses import estimate_responses
from fcsc_bids.diffusion.tensor import fit_tensor, tensor_part
from fcsc_bids.diffusion.uncertainty import jackknife
from fcsc_bids.pipeline.engine.step import Step, step_kind

_VECTORS = {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz"}
_THREE = "e1 towards e2, e1 towards e3, FA"


@step_kind("tensor", "dwi", "tensor and jackknife", version=1)
def tensor_maps(step: Step, dwi: Record, resamples: int, seed: int) -> None:
    """FA, MD, RD, AD, two eigenvectors, and the jackknife's SD and bias."""
    series, gradients, mask = read_dwi(dwi)
    step.metrics["csd_directions"] = csd.usable_directions(gradients)
    series, gradients = tensor_part(series, gradients)
    fit = fit_tensor(series, gradients, mask, threads=step.threads)
    model = {"Description": "Tensor, by iteratively weighted least squares"}
    for name, image in fit.maps().items():
        extra = (
            {"OrientationEncoding": _VECTORS}
            if name[0] == "e"
            else {"Units": "1" if name == "fa" else "mm^2/s"}
        )
        step.image(f"tensor_{name}", image, Model=model, **extra)
    uncertainty = jackknife(
        series, gradients, fit, resamples=resamples, seed=seed, threads=step.threads
    )
    step.image(
        "tensor_uncertainty", uncertainty.sd, Model=model, Description=f"Jackknife SD of: {_THREE}"
    )
    step.image(
        "tensor_bias", uncertainty.bias, Model=model, Description=f"Jackknife bias of: {_THREE}"
    )
    step.metrics["median_fa"] = round(float(np.median(fit.fa)), 3)
    step.describe(
        "Tensors were fitted by iteratively weighted least squares, and their uncertainty was "
        f"estimated from {resamples} jackknife resamples of 70% of the directions (Taylor and "
        "Saad 2013)."
    )


@step_kind("csd", "dwi", "spherical deconvolution", version=1)
def csd_maps(step: Step, dwi: Record) -> None:
    """The FOD and its peaks; with several shells, grey matter and fluid too."""
    series, gradients, mask = read_dwi(dwi)
    degree = csd.harmonic_degree(gradients)
    tensor = fit_tensor(*tensor_part(series, gradients), mask, threads=step.threads)
    responses = estimate_responses(series, gradients, tensor, degree)
    fit = csd.fit_csd(series, gradients, mask, responses, threads=step.threads)
    kind = "multi-tissue " if fit.isotropic else ""
    model = {"Description": f"{kind}constrained spherical deconvolution", "Responses": responses}
    harmonics = {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": "xyz",
        "SphericalHarmonicBasis": "mrtrix3",
    }
    step.image(
        "csd_wm",
        fit.fod,
        Model=model,
        OrientationEncoding=harmonics | {"SphericalHarmonicDegree": degree},
    )
    step.image(
        "csd_peaks",
        find_peaks(fit.fod, threads=step.threads),
        Model=model,
        OrientationEncoding=_VECTORS,
    )
    for index, name in enumerate(("gm", "csf")):
        if fit.isotropic:
            step.image(f"csd_{name}", fit.isotropic.volume(index), Model=model)
    cited = "Jeurissen et al. 2014" if fit.isotropic else "Tournier et al. 2007"
    step.describe(
        f"Fibre orientations were found by {kind}constrained spherical deconvolution to degree "
        f"{degree} ({cited})."
    )
