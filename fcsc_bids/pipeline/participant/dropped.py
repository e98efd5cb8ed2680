"""A subject whose inputs' content has been dropped, as by `datalad drop`, keeps its results."""

from collections.abc import Mapping
from pathlib import Path

from fcsc_bids.bids.dataset import Selection
from fcsc_bids.bids.raw_state import changed_sources, is_dropped, recorded_sources
from fcsc_bids.errors import ExitCode
from fcsc_bids.findings import listed
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.completion import is_finished, last_record, last_request
from fcsc_bids.pipeline.engine.integrity import damaged_files
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.participant.input_list import unseen_images


def exit_code_if_dropped(
    subject: Results, sources: Mapping[str, Path], selection: Selection, request: str
) -> int | None:
    """The exit code, with its reason shown, if raw files were dropped; None if steps may run.

    The code is that of the last run if there is nothing to do: it had this `request`, and no
    input or result has changed since.
    """
    records = subject.current()
    recorded = recorded_sources((r for r in records if selection.takes(r.entities)), sources)
    if not (dropped := [source.path.name for source in recorded if is_dropped(source)]):
        return None
    seen = f"{subject.owner}: the content of {listed(dropped, 3)} is not there."
    last = last_record(subject)
    if (
        last
        and last_request(subject) == request
        and is_finished(subject)
        and not changed_sources(recorded)
        and not unseen_images(subject, sources["raw"])
        and not damaged_files(records)
    ):
        progress.log.info("%s The results are up to date.", seen)
        return int(last.result["exit_code"])
    progress.log.error(
        "%s The results were left as they are, and not brought up to date. Fetch it with "
        "`datalad get`, or choose other scans with --session-label or --task-id.",
        seen,
    )
    return ExitCode.MISSING_INPUT
