"""The flags of `fcsc-bids`. The manual's list and the Boutiques descriptor are made from these."""

import argparse

from fcsc_bids import __version__
from fcsc_bids.bids.preprocessed import TOOLS
from fcsc_bids.cli.arguments import (
    Options,
    add_running_options,
    number,
    path,
)
from fcsc_bids.cli.network_options import add_awfc_options, add_fusion_options, add_roi_options
from fcsc_bids.cli.participant_options import add_participant_options
from fcsc_bids.pipeline.engine.cluster import BATCH_SYSTEMS
from fcsc_bids.pipeline.participant.settings import ParticipantSettings


def key_and_value(text: str) -> tuple[str, str]:
    """NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form NAME=VALUE")
    return name, value


def tool_and_folder(text: str) -> tuple[str, str]:
    """fmriprep=DIR or qsiprep=DIR."""
    name, folder = key_and_value(text)
    if name.lower() not in TOOLS:
        raise argparse.ArgumentTypeError(f"'{name}' is not one of {', '.join(TOOLS)}")
    return name.lower(), folder


def _add_selection(options: Options) -> None:
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    options.add(
        "--participant-label", **many, help="subjects, with or without sub-; by default, all"
    )
    options.add("--session-label", "--session-id", **many, help="sessions; this never hides a T1w")
    options.add(
        "-t", "--task-id", **many, help="tasks; at the group level, by default rest if there is any"
    )
    options.add(
        "--bids-filter-file",
        type=path,
        metavar="JSON",
        help="entities to keep for t1w, bold, sbref, dwi and fmap, as in fMRIPrep",
    )
    options.flag(
        "--skip-bids-validation",
        "--skip-bids-validator",
        help="do not check file names or the dataset's description",
    )
    options.add(
        "-d",
        "--derivatives",
        nargs="+",
        action="extend",
        default=[],
        type=tool_and_folder,
        metavar="NAME=DIR",
        help="start from fmriprep=DIR, qsiprep=DIR or both",
    )
    options.add(
        "--brain-masks",
        type=path,
        metavar="DIR",
        help="your own T1w masks, as sub-X/anat/*_desc-brain_mask.nii.gz or sub-X_mask.nii.gz",
    )
    options.add(
        "--atlas",
        "--atlases",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME_OR_FILE",
        help=(
            "Schaefer200Tian (the default), AAL, or a label image in template space with its TSV "
            "beside it; the group level uses the first"
        ),
    )
    options.add(
        "--min-coverage",
        type=number(0, 1),
        default=ParticipantSettings.minimum_coverage,
        metavar="SHARE",
        help="a region with less of it measured is n/a",
    )
    options.flag("--anat-only", help="process the T1w alone, as when checking masks first")
    options.flag(
        "--check-only", help="list what would be used, and every finding; compute and write nothing"
    )
    options.flag("--reports-only", help="rebuild the reports from the derivatives")
    options.flag(
        "--no-reports", help="leave out the subjects' reports; --reports-only adds them later"
    )


def _add_running(options: Options) -> None:
    add_running_options(options)
    options.add(
        "--omp-nthreads",
        type=number(1, whole=True),
        metavar="N",
        help="threads for each subject; by default the cores are shared out",
    )
    options.add(
        "--mem-mb",
        "--mem",
        type=number(1),
        metavar="MB",
        help="memory to stay within, by running fewer subjects at once",
    )
    options.add("--mem-gb", type=number(0.1), metavar="GB", help="the same, in GB")
    options.flag(
        "--notrack", help="accepted for scripts written for fMRIPrep; nothing is ever sent"
    )
    options.add(
        "-w",
        "--work-dir",
        type=path,
        metavar="DIR",
        help="where scratch files go; by default, the output folder",
    )
    options.add(
        "--scheduler", metavar="ADDRESS", help="run subjects on this Dask scheduler's workers"
    )
    options.add(
        "--cluster",
        choices=tuple(BATCH_SYSTEMS),
        help="start Dask workers through this batch system",
    )
    options.add(
        "--cluster-jobs",
        type=number(1, whole=True),
        default=10,
        metavar="N",
        help="the most batch jobs at once",
    )
    options.add(
        "--cluster-option",
        nargs="+",
        action="extend",
        default=[],
        type=key_and_value,
        metavar="NAME=VALUE",
        help="passed to dask-jobqueue, such as queue=short or walltime=02:00:00",
    )


def _add_group(options: Options) -> None:
    options.add(
        "--nodes",
        choices=("parcel", "subregion", "optimized"),
        default="parcel",
        help="what an awFC node is",
    )
    options.add(
        "--lock-events",
        nargs="+",
        action="extend",
        default=[],
        metavar="TYPE",
        help=(
            "task subregions: centre them on --contrast, and use the volumes 4 to 6 s after "
            "these events"
        ),
    )
    options.add(
        "--sc-source",
        choices=("auto", "probability", "count"),
        default="auto",
        help=(
            "the matrix behind the connection probability; auto takes the counts when the "
            "probabilities are too sparse to matter"
        ),
    )
    add_awfc_options(options)
    options.flag("--keep-flagged", help="keep runs that failed a quality check")
    options.flag(
        "--allow-mixed-settings", help="pool subjects that were processed with different settings"
    )
    options.add(
        "--rois",
        type=path,
        metavar="TSV",
        help="starting points for ROI optimisation: name, x, y, z in template mm",
    )
    options.add(
        "--max-peaks",
        type=number(1, 500, whole=True),
        default=16,
        metavar="N",
        help="the most task peaks that become ROIs",
    )
    options.flag("--no-rois", help="leave out ROI optimisation")
    add_roi_options(options)
    options.add(
        "--foci", type=path, metavar="FILE", help="activation foci; turns on co-activation fusion"
    )
    options.add(
        "--foci-regions",
        choices=("grid", "atlas"),
        default="grid",
        help="about 2,000 centres, or the atlas's regions",
    )
    add_fusion_options(options)


def build_parser() -> argparse.ArgumentParser:
    """The whole command line."""
    description = (
        "Functional and structural connectivity from raw BIDS: run `participant`, then `group`."
    )
    usage = "%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]"
    parser = argparse.ArgumentParser("fcsc-bids", usage, description, allow_abbrev=False)
    options = Options(parser)
    options.add("bids_dir", type=path, metavar="BIDS_DIR", help="the raw dataset")
    options.add(
        "output_dir", type=path, metavar="OUTPUT_DIR", help="where derivatives and reports go"
    )
    options.add(
        "analysis_level",
        choices=("participant", "group"),
        help="the group level reads what the participant level wrote",
    )
    options.add(
        "--version", action="version", version=f"fcsc-bids {__version__}", help="show the version"
    )
    _add_selection(options.group("Inputs"))
    _add_running(options.group("Running"))
    add_participant_options(options)
    _add_group(options.group("Group level"))
    return parser
