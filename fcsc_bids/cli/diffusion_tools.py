"""The flags of the tools that denoise diffusion data and fit its local models."""

from argparse import Namespace
from typing import Any

from fcsc_bids.features.arguments import Options, add_b0_threshold, add_mask, add_tool, number, path
from fcsc_bids.features.tensor import tool as diffusion


def _add_dwi(options: Options) -> None:
    options.add("dwi", type=path, metavar="DWI", help="the diffusion series")
    add_mask(options)
    options.add(
        "--bval",
        type=path,
        metavar="FILE",
        help="by default, the file of the same name beside the series",
    )
    options.add(
        "--bvec", type=path, metavar="FILE", help="likewise; it must follow the BIDS (FSL) rule"
    )
    add_b0_threshold(options)


def _dwi(a: Namespace) -> diffusion.DwiFiles:
    return diffusion.DwiFiles(a.dwi, a.mask, a.bval, a.bvec, a.b0_threshold)


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    options = add_tool(
        tools,
        "denoise",
        "MP-PCA denoising of a diffusion series.",
        lambda a: diffusion.Denoise(a.dwi, a.mask),
    )
    options.add("dwi", type=path, metavar="DWI", help="the diffusion series")
    add_mask(options, required=False)
    options = add_tool(
        tools,
        "tensor",
        "Tensor maps, their jackknife uncertainty, and a check of the gradient table.",
        lambda a: diffusion.Tensor(_dwi(a), a.jackknife, a.random_seed, a.noise),
    )
    _add_dwi(options)
    options.add(
        "--jackknife",
        type=number(0, 10_000, whole=True),
        default=200,
        metavar="N",
        help="resamples; 0 leaves the uncertainty out",
    )
    options.add(
        "--noise",
        type=path,
        metavar="IMAGE",
        help="for a denoised series, the noise SD that `fcsc denoise` or dwidenoise wrote; without "
        "it, the uncertainty of such a series is several times too small",
    )
    options = add_tool(
        tools,
        "csd",
        "Fibre orientation densities and their peaks, with the tensor's maps.",
        lambda a: diffusion.Csd(_dwi(a), a.degree),
    )
    _add_dwi(options)
    options.add(
        "--degree",
        type=int,
        choices=(4, 6, 8),
        help="highest harmonic degree; by default 8 with 45 directions or more, and otherwise 6",
    )
