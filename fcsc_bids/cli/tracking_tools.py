"""The flags of the tools that track, and that count streamlines."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli.connectome_tool import add_connectome_tool, add_maps
from fcsc_bids.features.arguments import (
    add_tool,
    add_tracking_options,
    number,
    path,
    tracking_settings,
)
from fcsc_bids.features.factid import tool as tracking
from fcsc_bids.formats.scalar_maps import named_maps
from fcsc_bids.formats.streamline_batches import FORMATS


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
        named_maps(a.map, taken=tracking.SCALARS),
    )


def add_tools(tools: Any) -> None:
    """Add their parsers."""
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
    add_maps(options, "over each pair's voxels")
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
    add_connectome_tool(tools)
