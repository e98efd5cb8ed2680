"""The flags of the tools that work on images."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli.arguments import (
    Options,
    add_tool,
    add_tracking_options,
    number,
    path,
    tracking_settings,
)
from fcsc_bids.diffusion.gradients import B0_THRESHOLD
from fcsc_bids.formats.tractograms import FORMATS
from fcsc_bids.functional.components import Limits
from fcsc_bids.functional.local_measures import NEIGHBOURHOOD_RADII
from fcsc_bids.pipeline.tools import diffusion, functional, tracking

_ANY = number(-1e30)


def _add_mask(options: Options, *, required: bool = True) -> None:
    options.add(
        "--mask",
        type=path,
        required=required,
        metavar="IMAGE",
        help="the voxels to use, on the same grid",
    )


def _add_dwi(options: Options) -> None:
    options.add("dwi", type=path, metavar="DWI", help="the diffusion series")
    _add_mask(options)
    options.add(
        "--bval",
        type=path,
        metavar="FILE",
        help="by default, the file of the same name beside the series",
    )
    options.add(
        "--bvec", type=path, metavar="FILE", help="likewise; it must follow the BIDS (FSL) rule"
    )
    options.add(
        "--b0-threshold",
        type=number(0, 500),
        default=B0_THRESHOLD,
        metavar="B",
        help="volumes up to this b-value count as b=0",
    )


def _dwi(a: Namespace) -> diffusion.DwiFiles:
    return diffusion.DwiFiles(a.dwi, a.mask, a.bval, a.bvec, a.b0_threshold)


def _track(a: Namespace) -> tracking.Track:
    return tracking.Track(
        a.model,
        tuple(a.rois),
        a.mode,
        tracking_settings(a),
        a.min_fraction,
        a.logic,
        a.stop_mask,
        a.csf,
        a.format,
        a.to_template,
        a.keep_tracts,
        a.random_seed,
    )


def _add_diffusion_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "denoise",
        "MP-PCA denoising of a diffusion series.",
        lambda a: diffusion.Denoise(a.dwi, a.mask),
    )
    options.add("dwi", type=path, metavar="DWI", help="the diffusion series")
    _add_mask(options, required=False)
    options = add_tool(
        tools,
        "tensor",
        "Tensor maps, their jackknife uncertainty, and a check of the gradient table.",
        lambda a: diffusion.Tensor(_dwi(a), a.jackknife, a.random_seed),
    )
    _add_dwi(options)
    options.add(
        "--jackknife",
        type=number(0, 10_000, whole=True),
        default=200,
        metavar="N",
        help="resamples; 0 leaves the uncertainty out",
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
    options = add_tool(
        tools,
        "track",
        "Tracts between ROIs: FACTID on tensors or CSD peaks, or probabilistic tracking on the "
        "FOD.",
        _track,
    )
    options.add(
        "model",
        type=path,
        metavar="TENSOR_DIR",
        help="a folder written by `fcsc tensor` or `fcsc csd`",
    )
    options.add(
        "--rois",
        type=path,
        nargs="+",
        required=True,
        metavar="IMAGE",
        help="label images; each image or volume is a network, and all share one pass",
    )
    options.add(
        "--mode", choices=("det", "prob"), required=True, help="deterministic or probabilistic"
    )
    options.add(
        "--logic",
        choices=("and", "or", "all"),
        default="and",
        help=(
            "streamlines to write: those that join ROIs, cut to that stretch; those that touch "
            "any; or all"
        ),
    )
    add_tracking_options(options, iterations=100)
    options.add(
        "--stop-mask",
        type=path,
        metavar="IMAGE",
        help="white matter to stay within, in place of the FA rule",
    )
    options.add(
        "--csf",
        type=path,
        metavar="IMAGE",
        help="in tracking on the FOD, throw away streamlines that end in this mask",
    )
    options.add("--format", choices=FORMATS, default="trx", help="format of the tracts")
    options.add(
        "--to-template",
        type=path,
        metavar="XFM",
        help=(
            "also write the tracts in template space, by the ITK transform that takes images "
            "from the template to the subject"
        ),
    )
    options.add(
        "--keep-tracts",
        type=number(0, whole=True),
        default=1,
        metavar="N",
        help="probabilistic rounds whose streamlines are written",
    )


def _add_functional_tools(tools: Any) -> None:
    def bold_tool(name: str, summary: str, prepare: Any) -> Options:
        options = add_tool(tools, name, summary, prepare)
        options.add("bold", type=path, metavar="BOLD", help="the series, used as it is")
        _add_mask(options, required=name != "netcorr")
        return options

    options = bold_tool(
        "reho",
        "Regional homogeneity (Kendall's W) and Friedman's chi-square.",
        lambda a: functional.Reho(
            a.bold, a.mask, tuple(a.radii or [NEIGHBOURHOOD_RADII[a.neighbours]] * 3), a.rois
        ),
    )
    options.add(
        "--neighbours",
        "--neighbors",
        type=int,
        choices=tuple(NEIGHBOURHOOD_RADII),
        default=27,
        help="voxels in a neighbourhood",
    )
    options.add(
        "--radii",
        type=number(0.5, 6),
        nargs=3,
        metavar="VOXELS",
        help="semi-axes of an ellipsoid to use instead",
    )
    options.add(
        "--rois", type=path, metavar="IMAGE", help="also measure within each of these regions"
    )
    options = bold_tool(
        "rsfc",
        "ALFF, fALFF, RSFA and fRSFA, and the filtered series.",
        lambda a: functional.Rsfc(a.bold, a.mask, tuple(a.band), a.tr),
    )
    options.add(
        "--band", type=number(0), nargs=2, required=True, metavar=("LOW", "HIGH"), help="in Hz"
    )
    options.add(
        "--tr",
        type=number(0.05, 30),
        metavar="SECONDS",
        help="by default, from the sidecar or else the header",
    )
    options = bold_tool(
        "netcorr",
        "Pearson, Fisher z and partial correlations among ROIs.",
        lambda a: functional.Netcorr(a.bold, a.mask, tuple(a.rois)),
    )
    options.add(
        "--rois",
        type=path,
        nargs="+",
        required=True,
        metavar="IMAGE",
        help="label images; each image or volume is a network",
    )
    options = bold_tool(
        "ica",
        "Spatial independent components.",
        lambda a: functional.Ica(a.bold, a.mask, a.components, a.smoothing, a.random_seed),
    )
    options.add(
        "--components", type=number(2, 200, whole=True), default=20, metavar="N", help="how many"
    )
    options.add(
        "--smoothing",
        type=number(0, 30),
        default=6.0,
        metavar="MM",
        help="FWHM of a blur before ICA",
    )


def _roimaker(a: Namespace) -> functional.RoiMaker:
    return functional.RoiMaker(
        a.map,
        a.mask,
        a.threshold,
        a.min_voxels,
        a.inflate,
        a.wm,
        a.wm_threshold,
        a.trim_wm,
        a.reference,
    )


def _add_map_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "roimaker",
        "Labelled ROIs from a map, and the same grown up to the white matter.",
        _roimaker,
    )
    options.add("map", type=path, metavar="MAP", help="one map, or one in each volume")
    _add_mask(options, required=False)
    options.add(
        "--threshold", type=_ANY, required=True, metavar="T", help="voxels above this form clusters"
    )
    options.add(
        "--min-voxels",
        type=number(0, whole=True),
        default=1,
        metavar="N",
        help="smaller clusters are dropped",
    )
    options.add(
        "--inflate",
        type=number(0, 100, whole=True),
        default=0,
        metavar="N",
        help="layers of voxels to grow by",
    )
    options.add(
        "--wm",
        type=path,
        metavar="IMAGE",
        help="white matter, such as an FA map; growth enters one layer of it and stops",
    )
    options.add(
        "--wm-threshold",
        type=_ANY,
        default=0.2,
        metavar="T",
        help="white matter is where that image is above this",
    )
    options.flag("--trim-wm", help="remove white matter from the clusters first")
    options.add("--reference", type=path, metavar="IMAGE", help="labels for the clusters to take")
    options = add_tool(
        tools,
        "match",
        "Match maps, such as ICA's, one to one with reference maps.",
        lambda a: functional.Match(
            a.maps, a.reference, a.mask, Limits(*a.limits), Limits(*a.reference_limits)
        ),
    )
    options.add("maps", type=path, metavar="MAPS", help="one map in each volume")
    options.add(
        "reference",
        metavar="REFERENCE",
        help="likewise, or a label image, on the same grid; or Yeo7, for maps in template space",
    )
    _add_mask(options, required=False)
    for flag, what in (("--limits", "maps"), ("--reference-limits", "reference")):
        options.add(
            flag,
            type=float,
            nargs=2,
            default=(-float("inf"), float("inf")),
            metavar=("FLOOR", "CEILING"),
            help=(
                f"in the {what}, values under the floor count as 0 and values over the ceiling as "
                "it"
            ),
        )


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    _add_diffusion_tools(tools)
    _add_functional_tools(tools)
    _add_map_tools(tools)
