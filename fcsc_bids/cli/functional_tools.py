"""The flags of the tools that work on BOLD series and on maps."""

from argparse import Namespace
from typing import Any

from fcsc_bids.features.arguments import Options, add_mask, add_tool, number, path
from fcsc_bids.functional.cluster_size import LEAST_ALPHA
from fcsc_bids.functional.components import Limits
from fcsc_bids.functional.local_measures import NEIGHBOURHOOD_RADII
from fcsc_bids.pipeline.tools import functional

_ANY = number(-1e30)


def _add_functional_tools(tools: Any) -> None:
    def bold_tool(name: str, summary: str, prepare: Any) -> Options:
        options = add_tool(tools, name, summary, prepare)
        options.add("bold", type=path, metavar="BOLD", help="the preprocessed series")
        add_mask(options, required=name != "netcorr")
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
        lambda a: functional.Rsfc(
            a.bold,
            a.mask,
            tuple(a.band),
            a.tr,
            a.regressors,
            tuple(a.columns),
            a.censor,
            a.despike,
            a.smoothing,
        ),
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
    options.add(
        "--regressors",
        type=path,
        metavar="FILE",
        help="signals to remove, a row for each volume: a table with a header, or bare numbers",
    )
    options.add(
        "--columns", nargs="+", default=[], metavar="NAME", help="which of them; by default, all"
    )
    options.add(
        "--censor", type=path, metavar="FILE", help="for each volume, 1 to keep it or 0, as in AFNI"
    )
    options.flag("--despike", help="first squash each voxel's spikes")
    options.add(
        "--smoothing",
        "--blur",
        type=number(0, 30),
        default=0.0,
        metavar="MM",
        help="FWHM of a blur within the mask",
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
        functional.ChanceClusters(a.cluster_alpha, a.noise, a.fwhm, a.random_seed),
    )


def _add_map_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "roimaker",
        "Labelled ROIs from a map, and the same grown up to the white matter.",
        _roimaker,
    )
    options.add("map", type=path, metavar="MAP", help="one map, or one in each volume")
    add_mask(options, required=False)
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
        "--cluster-alpha",
        type=number(LEAST_ALPHA, 0.5),
        metavar="P",
        help="also drop clusters of a size that simulated noise reaches in over this share of "
        "maps; for z-maps, with --noise or --fwhm",
    )
    options.add(
        "--noise",
        type=path,
        metavar="SERIES",
        help="residuals or a denoised run, smoothed as the map's data were: the noise to simulate",
    )
    options.add(
        "--fwhm",
        type=number(0, 30),
        metavar="MM",
        help="or take the noise to be Gaussian, and this smooth; real noise gives larger clusters",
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
    add_mask(options, required=False)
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
    _add_functional_tools(tools)
    _add_map_tools(tools)
