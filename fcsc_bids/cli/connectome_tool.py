"""The flags of `fcsc connectome`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.arguments import Options, add_tool, number, path
from fcsc_bids.features.weighted.tool import EndpointConnectome
from fcsc_bids.formats.scalar_maps import named_maps
from fcsc_bids.tracking.endpoints import SEARCH_RADIUS_MM


def add_maps(options: Options, where: str) -> None:
    """`--map`, whose values `named_maps` takes."""
    options.add(
        "--map",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=IMAGE",
        help=f"scalar maps to average {where}, on any grid in the same space; each gives NAME.tsv",
    )


def _connectome(a: Namespace) -> EndpointConnectome:
    if a.weights and a.fod:
        raise UserError("--weights", "cannot go with --fod", "Give one of them.", ExitCode.USAGE)
    if (a.tissues or a.multi_tissue) and not a.fod:
        flag = "--tissues" if a.tissues else "--multi-tissue"
        raise UserError(flag, "is only used in weighting", "Give --fod too.", ExitCode.USAGE)
    return EndpointConnectome(
        tractogram=a.tractogram,
        labels=a.labels,
        table=a.table,
        weights=a.weights,
        fod=a.fod,
        tissues=a.tissues,
        multi_tissue=a.multi_tissue,
        maps=named_maps(a.map),
        radius_mm=a.radius,
        check_space=not a.skip_space_check,
    )


def add_connectome_tool(tools: Any) -> None:
    """Add its parser."""
    options = add_tool(
        tools,
        "connectome",
        "Matrices from where a tractogram's streamlines end, with your weights or with SIFT2's.",
        _connectome,
    )
    options.add("tractogram", type=path, metavar="TRACTOGRAM", help="a .trx, .tck or .trk file")
    options.add(
        "labels",
        type=path,
        metavar="LABELS",
        help="a label image in the tractogram's space, on any grid: NIfTI, or FreeSurfer's .mgz",
    )
    options.add(
        "--table",
        type=path,
        metavar="FILE",
        help="the regions' index and name; by default, the table beside the image",
    )
    options.add(
        "--weights", type=path, metavar="FILE", help="one number a streamline, as tcksift2 writes"
    )
    options.add(
        "--fod", type=path, metavar="IMAGE", help="find the weights by SIFT2, from this FOD"
    )
    options.add(
        "--tissues",
        type=path,
        metavar="IMAGE",
        help="for SIFT2: white matter; or CSF, grey and white matter; or MRtrix3's 5TT image",
    )
    options.flag("--multi-tissue", help="for SIFT2: the FOD holds no signal of grey matter")
    add_maps(options, "along the streamlines")
    options.add(
        "--radius",
        type=number(0, 10),
        default=SEARCH_RADIUS_MM,
        metavar="MM",
        help="how far from a streamline's end a label is sought",
    )
    options.flag(
        "--skip-space-check", help="go on even if the two files seem to be in different spaces"
    )
