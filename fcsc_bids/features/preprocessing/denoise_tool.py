"""`fcsc denoise`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.diffusion.denoising import denoise
from fcsc_bids.features.arguments import add_mask, add_tool
from fcsc_bids.formats.images import read_image, read_mask_on
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write the `denoised` series, and the SD of the `noise` that was removed."""
    series = read_image(a.dwi, 4)
    mask = read_mask_on(a.mask, series.grid, a.dwi)
    clean, noise = denoise(series, mask, overwrite=True, threads=workspace.threads)
    workspace.images({"denoised": clean, "noise": noise})


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc denoise`."""
    options = add_tool(tools, "denoise", "MP-PCA denoising of a diffusion series.", _run)
    options.file("dwi", "DWI", "the diffusion series")
    add_mask(options, required=False)
