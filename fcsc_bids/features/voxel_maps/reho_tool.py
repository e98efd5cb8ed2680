"""`fcsc reho`."""

from argparse import Namespace
from typing import Any

import pandas as pd

from fcsc_bids.features.arguments import add_tool, number
from fcsc_bids.features.bold_input import add_bold, read_bold
from fcsc_bids.formats.label_images import read_networks
from fcsc_bids.formats.tables import write_table
from fcsc_bids.functional.connectivity import region_groups
from fcsc_bids.functional.local_measures import NEIGHBOURHOOD_RADII, reho
from fcsc_bids.functional.voxel_maps import NEIGHBOURHOOD, reho_maps
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write `reho` and `chi_square`; with ROIs, `reho.tsv` too."""
    (values, mask), threads = read_bold(a.bold, a.mask), workspace.threads
    workspace.images(
        reho_maps(values, mask, neighbourhood=a.neighbours, radii=a.radii, threads=threads)
    )
    for network in read_networks([a.rois], mask.grid, a.bold) if a.rois else ():
        groups = region_groups(network.labels.data[mask.data], len(network.names))
        w, chi_square = reho(values, groups, threads=threads)
        table = pd.DataFrame({"Node": network.names, "reho": w, "chi_square": chi_square})
        write_table(workspace.folder / network.folder / "reho.tsv", table)


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc reho`."""
    summary = "Regional homogeneity (Kendall's W) and Friedman's chi-square."
    add_bold(options := add_tool(tools, "reho", summary, _run))
    options.add(
        "--neighbours",
        "--neighbors",
        type=int,
        choices=tuple(NEIGHBOURHOOD_RADII),
        default=NEIGHBOURHOOD,
        help="voxels in a neighbourhood",
    )
    options.add(
        "--radii",
        type=number(0.5, 6),
        nargs=3,
        metavar="VOXELS",
        help="semi-axes of an ellipsoid to use instead",
    )
    options.file("--rois", "IMAGE", "also measure within each of these regions")
