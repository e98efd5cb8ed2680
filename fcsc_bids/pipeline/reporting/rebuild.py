"""`--reports-only`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fcsc_bids.bids.description import describe_dataset
from fcsc_bids.bids.names import bidsignore
from fcsc_bids.bids.output_folder import check_results_folder
from fcsc_bids.bids.records import GROUP, Records
from fcsc_bids.errors import ExitCode
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.completion import is_finished, mark_begun
from fcsc_bids.pipeline.engine.failures import explain
from fcsc_bids.pipeline.engine.integrity import recall_hashes, remember_hashes, require_intact
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.step import declared_endings
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.group.currency import require_current
from fcsc_bids.pipeline.group.roster import (
    NOT_BEGUN,
    UNFINISHED,
    WITHDRAWN,
    require_same_inputs,
    take_roster,
)
from fcsc_bids.pipeline.reporting.group import run_group_report
from fcsc_bids.pipeline.reporting.pages import REPORT
from fcsc_bids.pipeline.reporting.subject import run_subject_report

_REPORT_MB = 1500


def _rebuild_subject(job: tuple[Path, str], threads: int, raw: Path | None, spare_mb: int) -> int:
    root, minimal = job[0], any(record.minimal for record in Records(*job).current())
    with Runner(*job, threads, forced={REPORT}, minimal=minimal).locked() as runner:
        recall_hashes(root)
        shown = [record for record in Records(*job).current() if record.kind != REPORT]
        require_intact(root, shown)
        require_same_inputs(raw, shown)
        run_subject_report(runner, spare_mb=spare_mb)
        if not is_finished(Records(*job)):
            progress.log.error("%s: %s", runner.owner, UNFINISHED)
            return ExitCode.TRY_AGAIN
    return runner.exit_code


def _rebuild_group(raw: Path, root: Path, threads: int) -> int:
    with Runner(root, GROUP, threads, forced={REPORT}).locked() as runner:
        recall_hashes(root)
        if (group := Results(root, GROUP)).by_key:
            roster = take_roster(root, raw)
            require_current(group, roster, raw)
            own = [record for record in group.current() if record.kind != REPORT]
            keys = {key for record in own for key in record.needs}
            used = [r for subject in roster.finished for r in subject.current() if r.key in keys]
            require_intact(root, [*used, *own])
            require_same_inputs(roster.scans, used)
            mark_begun(group)
        run_group_report(runner, raw)
        remember_hashes(root)
    return runner.exit_code


def _give_up(job: tuple[Path, str], error: Exception) -> int:
    message, code = explain(error)
    progress.log.error("%s: %s", job[1], message)
    return code


def rebuild_reports(
    raw: Path, root: Path, labels: Sequence[str], level: str, workers: Workers
) -> int:
    """Draw a level's reports again, unless its results are damaged or outdated.

    Returns the exit code.
    """
    check_results_folder(root, raw)
    describe_dataset(root, {}, bidsignore(declared_endings()))
    if level == GROUP:
        with scratch_space(workers.resources.work_dir):
            return _rebuild_group(raw, root, workers.resources.cores)
    roster = take_roster(root, raw, labels)
    absent = [name for name, why in roster.left_out.items() if why in (WITHDRAWN, NOT_BEGUN)]
    for name in absent:
        progress.log.warning("%s gets no report. %s", name, roster.left_out[name])
    names = {subject.owner for subject in roster.finished} | roster.left_out.keys() - absent
    if not (jobs := [(root, name) for name in sorted(names)]):
        return ExitCode.NOTHING_SELECTED
    at_once, _ = workers.resources.share(len(jobs), _REPORT_MB)
    spare_mb = workers.resources.memory_mb // at_once - _REPORT_MB
    rebuild = partial(_rebuild_subject, raw=roster.scans, spare_mb=spare_mb)
    return max(
        workers.each(rebuild, jobs, memory_mb=_REPORT_MB, title="Reports", on_failure=_give_up)
    )
