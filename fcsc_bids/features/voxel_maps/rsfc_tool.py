"""`fcsc rsfc`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.bids import acquisition
from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.arguments import add_tool, number
from fcsc_bids.features.bold_input import add_bold, read_bold
from fcsc_bids.formats import images
from fcsc_bids.formats.regressors import read_censor, read_regressors
from fcsc_bids.functional.timing import REPETITION_TIME
from fcsc_bids.functional.voxel_maps import SMOOTHING, alff_maps
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.threads import chunks


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write `alff falff rsfa frsfa`, their scaled forms, and the series `filtered` to the band."""
    if a.columns and not a.regressors:
        raise UserError("--columns", "needs --regressors", "Give that table.", ExitCode.USAGE)
    images.check_dimensions(a.bold, header := images.read_header(a.bold), 4)
    nuisance = read_regressors(a.regressors, header.volumes, a.columns) if a.regressors else None
    kept = read_censor(a.censor, header.volumes) if a.censor else None
    seconds = a.tr or acquisition.repetition_time(Source(a.bold.parent, a.bold.name), header)
    values, mask = read_bold(a.bold, a.mask)
    found = alff_maps(
        values,
        mask,
        repetition_time=seconds,
        band=a.band,
        kept=kept,
        nuisance=nuisance,
        despike=a.despike,
        smoothing_mm=a.smoothing,
        threads=workspace.threads,
    )
    workspace.images(found.maps)
    freedom = found.estimator.degrees_of_freedom
    workspace.figures |= {"RepetitionTime": seconds, "DegreesOfFreedom": freedom}
    for part in chunks(len(values), 4096):
        values[part] = found.estimator.band_passed(values[part])
    filtered, code = workspace.folder / "filtered.nii.gz", workspace.code_of(mask.grid)
    images.write_masked(filtered, values, mask, repetition_time=seconds, code=code)


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc rsfc`."""
    summary = "ALFF, fALFF, RSFA and fRSFA, and the filtered series."
    add_bold(options := add_tool(tools, "rsfc", summary, _run))
    options.add(
        "--band", type=number(0), nargs=2, required=True, metavar=("LOW", "HIGH"), help="in Hz"
    )
    options.setting(REPETITION_TIME, "--tr", help="by default, from the sidecar or else the header")
    options.file(
        "--regressors",
        "FILE",
        "signals to remove, a row for each volume: a table with a header, or bare numbers",
    )
    options.add(
        "--columns", nargs="+", default=[], metavar="NAME", help="which of them; by default, all"
    )
    options.file("--censor", "FILE", "for each volume, 1 to keep it or 0, as in AFNI")
    options.flag("--despike", help="first squash each voxel's spikes")
    options.setting(SMOOTHING, "--smoothing", "--blur")
