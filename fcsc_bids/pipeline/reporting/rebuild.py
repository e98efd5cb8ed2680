"""`--reports-only`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fcsc_bids.bids.dataset import list_subjects
from fcsc_bids.bids.records import GROUP, Records
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.failures import explain
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.reporting.group import run_group_report
from fcsc_bids.pipeline.reporting.pages import REPORT
from fcsc_bids.pipeline.reporting.subject import run_subject_report

_REPORT_MB = 1500


def _rebuild(job: tuple[Path, str], threads: int, spare_mb: int = 0) -> int:
    minimal = any(record.minimal for record in Records(*job).current())
    with Runner(*job, threads, forced={REPORT}, minimal=minimal).locked() as runner:
        if runner.owner == GROUP:
            run_group_report(runner)
        else:
            run_subject_report(runner, spare_mb=spare_mb)
    return runner.exit_code


def _give_up(job: tuple[Path, str], error: Exception) -> int:
    message, code = explain(error)
    progress.log.error("%s: %s", job[1], message)
    return code


def rebuild_reports(root: Path, labels: Sequence[str], level: str, workers: Workers) -> int:
    """Returns the exit code."""
    if not (root / "dataset_description.json").exists() or not any(root.glob("sub-*/log")):
        remedy = "Run the participant level first."
        raise UserError(root, "holds no results to report on", remedy, ExitCode.MISSING_INPUT)
    if level == GROUP:
        with scratch_space(workers.resources.work_dir):
            return _rebuild((root, GROUP), workers.resources.cores)
    jobs = [(root, f"sub-{label}") for label in list_subjects(root, labels)]
    at_once, _ = workers.resources.share(len(jobs), _REPORT_MB)
    rebuild = partial(_rebuild, spare_mb=workers.resources.memory_mb // at_once - _REPORT_MB)
    return max(
        workers.each(rebuild, jobs, memory_mb=_REPORT_MB, title="Reports", on_failure=_give_up)
    )
