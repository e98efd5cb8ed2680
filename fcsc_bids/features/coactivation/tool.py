"""`fcsc coactivation`."""

from argparse import Namespace
from typing import Any

import numpy as np

from fcsc_bids.arrays import Matrix
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.arguments import add_tool
from fcsc_bids.features.coactivation.figures import add_coactivation
from fcsc_bids.features.coactivation.options import add_fusion_options, fusion_settings
from fcsc_bids.features.coactivation.tables import run_fusion
from fcsc_bids.features.table_input import ONLY_CENTROIDS, add_table_options, read_cleaning
from fcsc_bids.findings import note
from fcsc_bids.formats.atlas_choice import load_atlases
from fcsc_bids.formats.connectome_folder import read_regions, read_subjects
from fcsc_bids.functional.connectivity import join_runs, pearson
from fcsc_bids.networks.awfc.distance import log_scaled
from fcsc_bids.networks.coactivation.regions import Regions, grid_regions, regions_from_centres
from fcsc_bids.networks.pooling import MeanCorrelation
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.reports.tool_report import write_tool_report


def _regions(a: Namespace) -> Regions:
    table = read_regions(a.folder) if a.folder else None
    if a.atlas:
        (atlas,) = load_atlases([a.atlas])
        if table is not None and atlas.names != list(table["name"]):
            raise UserError(
                a.atlas,
                "does not have the regions of regions.tsv, in their order",
                "Give the atlas that the series came from.",
            )
        return Regions(atlas)
    if table is None:
        return grid_regions()
    if "x" not in table or len(table) < 3:
        raise UserError(
            f"{a.folder}/regions.tsv",
            "has no x, y and z to place foci by",
            "Add them in MNI mm, or give --atlas.",
        )
    guessed = "Foci, maps and Yeo's names rest on guessed borders; --atlas gives the true ones."
    note("info", ONLY_CENTROIDS, guessed)
    return regions_from_centres(table)


def _sources(a: Namespace, names: list[str]) -> tuple[Matrix | None, Matrix | None]:
    folder = a.folder
    rest, structure, wired = MeanCorrelation(len(names)), np.zeros(()), 0
    for tables in read_subjects(folder, names, with_counts=a.sc_weight > 0):
        if tables.runs:
            rest.add(pearson(join_runs([read_cleaning(a)(run) for run in tables.runs])))
        else:
            note(
                "warning",
                "It has no *timeseries.tsv.",
                "It adds nothing to the rest matrix.",
                folder / tables.name,
            )
        if tables.counts is not None:
            structure = structure + np.nan_to_num(log_scaled(tables.counts))
            wired = wired + 1
    if not rest.subjects or (a.sc_weight and not wired):
        raise UserError(
            folder,
            f"has no *{'streamlines' if rest.subjects else 'timeseries'}.tsv",
            "Add them.",
            ExitCode.MISSING_INPUT,
        )
    return rest.result(), structure / wired if wired else None


def _run(a: Namespace, workspace: Workspace) -> None:
    """Cluster the regions by each source and their products, and write tables and report."""
    regions = _regions(a)
    sources = _sources(a, regions.atlas.names) if a.folder else (None, None)
    _, methods = run_fusion(
        workspace.folder, a.foci, a.foci_space, regions, *sources, fusion_settings(a)
    )
    write_tool_report(
        workspace.folder,
        "Rest and co-activation",
        add_coactivation,
        workspace.portable_findings(),
        [read_cleaning(a).describe(), methods] if a.folder else [methods],
    )


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc coactivation`."""
    summary = (
        "Clusters of rest, of co-activation, and of the two fused. Without DIR, of the foci alone."
    )
    add_table_options(options := add_tool(tools, "coactivation", summary, _run), required=False)
    foci = "Neurosynth's coordinates, Sleuth text, or a table of study, contrast, x, y, z and space"
    options.file("--foci", "FILE", foci, required=True)
    options.add(
        "--atlas",
        metavar="NAME_OR_FILE",
        help="the regions' label image; by default, x y z of regions.tsv or, without DIR, about "
        "2,000 centres",
    )
    add_fusion_options(options)
