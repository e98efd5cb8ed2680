"""The flags of the tools that work on a group, and of the simulations."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli.awfc_options import add_awfc_options, awfc_settings, follows_paper
from fcsc_bids.cli.fusion_options import add_fusion_options, fusion_settings
from fcsc_bids.features.arguments import Options, add_tool, number, path
from fcsc_bids.pipeline.tools import tables


def add_table_options(options: Options, *, required: bool) -> None:
    """A folder of regional series and counts, and how the series are cleaned."""
    options.add(
        "folder",
        type=path,
        nargs=None if required else "?",
        metavar="DIR",
        help="regions.tsv, and sub-*/ with *timeseries.tsv and *streamlines.tsv",
    )
    options.add(
        "--tr",
        type=number(0.05, 30),
        required=required,
        metavar="SECONDS",
        help="the repetition time",
    )
    options.add(
        "--high-pass",
        type=number(0, 10),
        default=0.008,
        metavar="HZ",
        help="slower changes are removed; 0 keeps them",
    )
    options.flag("--keep-global-signal", help="do not remove the mean over regions")


def cleaning(a: Namespace) -> tables.Cleaning:
    """From `add_table_options`."""
    return tables.Cleaning(a.tr, a.high_pass, not a.keep_global_signal)


def _awfc_tool(a: Namespace) -> tables.Awfc:
    keeps_global_signal = a.keep_global_signal or follows_paper(a)
    removed = tables.Cleaning(a.tr, a.high_pass, not keeps_global_signal)
    return tables.Awfc(a.folder, removed, awfc_settings(a))


def _add_table_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "awfc",
        "Anatomically weighted networks from regional series and streamline counts.",
        _awfc_tool,
    )
    add_table_options(options, required=True)
    add_awfc_options(options)
    options = add_tool(
        tools,
        "coactivation",
        "Clusters of rest, of co-activation, and of the two fused. Without DIR, of the foci alone.",
        lambda a: tables.Fusion(
            a.folder, cleaning(a), a.foci, a.foci_space, a.atlas, fusion_settings(a)
        ),
    )
    add_table_options(options, required=False)
    options.add(
        "--foci",
        type=path,
        required=True,
        metavar="FILE",
        help=(
            "Neurosynth's coordinates, Sleuth text, or a table of study, contrast, x, y, z and "
            "space"
        ),
    )
    options.add(
        "--atlas",
        metavar="NAME_OR_FILE",
        help=(
            "the regions' label image; by default, x y z of regions.tsv or, without DIR, about "
            "2,000 centres"
        ),
    )
    add_fusion_options(options)


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    _add_table_tools(tools)
    options = add_tool(
        tools, "simulate", "A raw BIDS cohort with planted networks, bundles and ROIs.", None
    )
    options.add(
        "--subjects", type=number(1, 9999, whole=True), default=6, metavar="N", help="how many"
    )
    options = add_tool(
        tools,
        "simulate-awfc",
        "The simulation in the appendix of the awFC paper.",
        lambda a: tables.AwfcSimulation(a.sets, a.folder, cleaning(a), a.random_seed),
    )
    options.add(
        "--sets",
        type=number(10, 1_000_000, whole=True),
        default=5000,
        metavar="N",
        help="data sets at each noise level",
    )
    add_table_options(options, required=False)
