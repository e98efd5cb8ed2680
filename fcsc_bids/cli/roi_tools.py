"""The flags of the tools that optimise and locate ROIs."""

from typing import Any

from fcsc_bids.cli.roi_options import add_roi_options, roi_settings
from fcsc_bids.features.arguments import add_tool, path
from fcsc_bids.pipeline.tools import rois


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    options = add_tool(
        tools,
        "optimize-rois",
        "Optimise ROIs on your own tractograms and surfaces.",
        lambda a: rois.Optimize(a.subjects, a.rois, roi_settings(a), a.random_seed),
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
        help="starting points: name, x, y, z in the shared space, and participant_id if each "
        "subject has its own",
    )
    add_roi_options(options)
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
