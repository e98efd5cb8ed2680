"""The flags of the tools that work on a group, and of the simulations."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli import network_options as shared
from fcsc_bids.cli.arguments import Options, add_tool, number, path
from fcsc_bids.pipeline.tools import rois, tables


def _add_tables(options: Options, *, required: bool) -> None:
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


def _cleaning(a: Namespace) -> tables.Cleaning:
    return tables.Cleaning(a.tr, a.high_pass, not a.keep_global_signal)


def _add_table_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "awfc",
        "Anatomically weighted networks from regional series and streamline counts.",
        lambda a: tables.Awfc(a.folder, _cleaning(a), shared.awfc_settings(a)),
    )
    _add_tables(options, required=True)
    shared.add_awfc_options(options)
    options = add_tool(
        tools,
        "coactivation",
        "Clusters of rest, of co-activation, and of the two fused. Without DIR, of the foci alone.",
        lambda a: tables.Fusion(
            a.folder, _cleaning(a), a.foci, a.foci_space, a.atlas, shared.fusion_settings(a)
        ),
    )
    _add_tables(options, required=False)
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
    shared.add_fusion_options(options)


def _add_roi_tools(tools: Any) -> None:
    options = add_tool(
        tools,
        "optimize-rois",
        "Optimise ROIs on your own tractograms and surfaces.",
        lambda a: rois.Optimize(a.subjects, a.rois, shared.roi_settings(a), a.random_seed),
    )
    options.add(
        "subjects",
        type=path,
        metavar="SUBJECTS",
        help=(
            "a table of participant_id, tractogram, surface and, unless they share a space, affine"
        ),
    )
    options.add(
        "--rois",
        type=path,
        required=True,
        metavar="TSV",
        help="starting points: name, x, y, z in the shared space",
    )
    shared.add_roi_options(options)
    options = add_tool(
        tools,
        "locate-rois",
        "Find a group's optimised ROIs in new subjects, from diffusion alone.",
        lambda a: rois.Locate(a.model, a.subjects, tuple(a.participant_label)),
    )
    options.add("model", type=path, metavar="MODEL", help="the model.json of an ROI optimisation")
    options.add(
        "subjects",
        type=path,
        metavar="SUBJECTS",
        help="a folder of fcsc-bids derivatives, or a table as for optimize-rois",
    )
    options.add(
        "--participant-label",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="which subjects; by default, all",
    )


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    _add_table_tools(tools)
    _add_roi_tools(tools)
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
        lambda a: tables.AwfcSimulation(a.sets, a.folder, _cleaning(a), a.random_seed),
    )
    options.add(
        "--sets",
        type=number(10, 1_000_000, whole=True),
        default=5000,
        metavar="N",
        help="data sets at each noise level",
    )
    _add_tables(options, required=False)
