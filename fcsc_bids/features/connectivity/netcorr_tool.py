"""`fcsc netcorr`."""

from argparse import Namespace
from typing import Any

import pandas as pd

from fcsc_bids.features.arguments import add_tool
from fcsc_bids.features.bold_input import add_bold, read_bold
from fcsc_bids.formats.label_images import read_networks
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.functional.regional_connectivity import regional_connectivity
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write the matrices `pearson`, `fisherz` and `partial`, and the ROIs' `timeseries`."""
    values, mask = read_bold(a.bold, a.mask)
    for network in read_networks(a.rois, mask.grid, a.bold):
        folder, names = workspace.folder / network.folder, network.names
        found = regional_connectivity(values, network.labels.data[mask.data], names)
        for name in ("pearson", "fisherz", "partial"):
            write_table(folder / f"{name}.tsv", matrix_table(found.matrices[name], names))
        write_table(folder / "timeseries.tsv", pd.DataFrame(found.series, columns=names))


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc netcorr`."""
    summary = "Pearson, Fisher z and partial correlations among ROIs."
    add_bold(options := add_tool(tools, "netcorr", summary, _run), needs_mask=False)
    networks = "label images; each image or volume is a network"
    options.file("--rois", "IMAGE", networks, nargs="+", required=True)
