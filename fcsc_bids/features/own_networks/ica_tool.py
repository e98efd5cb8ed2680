"""`fcsc ica`."""

from argparse import Namespace
from typing import Any

import pandas as pd

from fcsc_bids.features.arguments import add_tool
from fcsc_bids.features.bold_input import add_bold, read_bold
from fcsc_bids.formats.tables import write_table
from fcsc_bids.functional.components import ICA_COMPONENTS, spatial_ica
from fcsc_bids.functional.voxel_maps import SMOOTHING
from fcsc_bids.geometry.image import unmask
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.networks.subject_networks import ICA_SMOOTHING_MM
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write the z-maps `components`, and their `timeseries`."""
    values, mask = read_bold(a.bold, a.mask)
    if a.smoothing:
        smooth_in_place(values, mask, a.smoothing, threads=workspace.threads)
    maps, courses = spatial_ica(values, a.components, seed=a.random_seed)
    workspace.image("components", unmask(maps, mask))
    write_table(workspace.folder / "timeseries.tsv", pd.DataFrame(courses).add_prefix("component_"))


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc ica`."""
    add_bold(options := add_tool(tools, "ica", "Spatial independent components.", _run))
    options.setting(ICA_COMPONENTS, "--components")
    options.setting(SMOOTHING, "--smoothing", default=ICA_SMOOTHING_MM)
