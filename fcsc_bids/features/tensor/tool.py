"""`fcsc tensor`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.diffusion.tensor_model import model_tensor
from fcsc_bids.diffusion.uncertainty import RESAMPLES_OR_NONE
from fcsc_bids.features.arguments import add_tool
from fcsc_bids.features.dwi_input import DwiInput, write_gradient_check
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write `fa md rd ad e1 e2`, the jackknife's `uncertainty` and `bias`, and the check."""
    given = DwiInput.from_flags(a)
    series, gradients, mask = given.read()
    model = model_tensor(
        series,
        gradients,
        mask,
        noise=given.read_noise(a.noise, mask.grid),
        resamples=a.jackknife,
        seed=a.random_seed,
        bvec=given.bvec,
        threads=workspace.threads,
    )
    write_gradient_check(workspace.folder, model.gradient_check)
    workspace.images(model.maps)


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc tensor`."""
    summary = "Tensor maps, their jackknife uncertainty, and a check of the gradient table."
    DwiInput.add_flags(options := add_tool(tools, "tensor", summary, _run))
    options.setting(RESAMPLES_OR_NONE, "--jackknife")
    options.file(
        "--noise",
        "IMAGE",
        "for a denoised series, the noise SD that `fcsc denoise` or dwidenoise wrote; without it, "
        "the uncertainty of such a series is several times too small",
    )
