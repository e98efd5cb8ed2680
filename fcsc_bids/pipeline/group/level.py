"""The order of the group's steps."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fcsc_bids.bids.description import describe_dataset
from fcsc_bids.bids.names import bidsignore
from fcsc_bids.bids.output_folder import check_results_folder
from fcsc_bids.bids.records import GROUP, Records
from fcsc_bids.bids.stamps import save_hashes
from fcsc_bids.findings import collecting, counted
from fcsc_bids.formats.foci import read_foci
from fcsc_bids.formats.roi_starts import read_roi_starts
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.completion import mark_begun, mark_finished
from fcsc_bids.pipeline.engine.integrity import hash_cache
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.step import declared_endings
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.group.activation import check_contrast, group_activation
from fcsc_bids.pipeline.group.coactivation import run_coactivation
from fcsc_bids.pipeline.group.cohort import Cohort, gather_cohort, list_cohort
from fcsc_bids.pipeline.group.coupling import run_coupling
from fcsc_bids.pipeline.group.designs import run_designs
from fcsc_bids.pipeline.group.network_branch import check_locked_events, run_networks
from fcsc_bids.pipeline.group.settings import GroupSettings
from fcsc_bids.pipeline.group.statistics import describe_tests, run_statistics
from fcsc_bids.pipeline.group.summaries import summarize_subjects
from fcsc_bids.pipeline.reporting.group import group_report, run_group_report
from fcsc_bids.pipeline.reporting.quality import group_quality


def _check_requests(root: Path, cohort: Cohort, settings: GroupSettings) -> None:
    """Faults in what was asked for are found before any step runs."""
    with collecting():  # the steps read these again, and report on them
        if settings.rois.starts:
            read_roi_starts(settings.rois.starts, [])
        if settings.fusion.foci:
            read_foci(settings.fusion.foci, settings.fusion.space)
        if settings.statistics:
            settings.statistics.models(cohort.members)
    if settings.contrast:
        check_contrast(root, cohort.members, settings.contrast)
    check_locked_events(cohort.members, settings.awfc.locked_events)


def check_group(raw: Path, root: Path, labels: Sequence[str], settings: GroupSettings) -> list[str]:
    """Lines that say what the group level would use."""
    check_results_folder(root, raw)
    cohort = gather_cohort(root, labels, settings.cohort, raw)
    _check_requests(root, cohort, settings)
    lines = [f"Atlas: {cohort.atlas.name}"]
    lines += [
        f"{m.name}: {counted(len(m.runs), 'BOLD run')}, {len(m.task_runs)} with events, "
        f"{len(m.tracts)} diffusion series"
        for m in cohort.members
    ]
    lines += [f"Left out: {name}, {what}. {reason}" for name, what, reason in cohort.left_out]
    if settings.statistics:
        with collecting() as findings:
            lines += describe_tests(cohort, settings.statistics)
        lines += map(str, findings)
    return lines


def _run_steps(
    runner: Runner, raw: Path, cohort: Cohort, settings: GroupSettings, workers: Workers
) -> None:
    task = None
    if settings.contrast:
        runs = {member.name: member.events for member in cohort.members if member.events}
        most = settings.rois.most_peaks
        task = runner.run(group_activation, {}, runs, settings.contrast, most, workers)
    members = cohort.without_task_runs()
    networks, rois = run_networks(runner, cohort, task, settings.awfc, settings.rois, workers)
    run_coactivation(runner, members, cohort.atlas, settings.fusion, workers)
    coupling = run_coupling(runner, cohort, settings.coupling)
    measured = [member for member in members if member.runs or member.tracts]
    summaries = runner.run(summarize_subjects, {}, measured, cohort.atlas, networks, rois)
    run_tests = partial(run_statistics, runner, cohort, [summaries, coupling])
    run_designs(runner.root, raw, settings.statistics, run_tests)


def run_group(
    raw: Path, root: Path, labels: Sequence[str], settings: GroupSettings, workers: Workers
) -> int:
    """Returns the exit code."""
    check_results_folder(root, raw)
    with (
        scratch_space(workers.resources.work_dir),
        Runner(root, GROUP, workers.resources.cores).locked() as runner,
    ):
        with collecting() as findings:  # only now: subjects may have finished while this job waited
            cohort = gather_cohort(root, labels, settings.cohort, raw)
        save_hashes(hash_cache(root))
        _check_requests(root, cohort, settings)
        describe_dataset(root, {}, bidsignore(declared_endings()))
        mark_begun(Records(root, GROUP))
        runner.run(list_cohort, {}, cohort, findings)
        with collecting() as findings:
            _run_steps(runner, raw, cohort, settings, workers)
        runner.keep_findings("plan", "choosing the steps", findings)
        # Results of an earlier run, with other subjects or flags, must not pass for this one's.
        runner.set_aside(lambda record: record.kind not in (group_quality.kind, group_report.kind))
        mark_finished(Records(root, GROUP))
        run_group_report(runner, raw)
    progress.log.info("The group's report: %s", root / "group.html")
    return runner.exit_code
