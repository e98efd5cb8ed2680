"""The order of the group's steps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from fcsc_bids.bids.records import GROUP, Record, Records, record_path
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import Finding, collecting, counted, note
from fcsc_bids.formats.foci import neurosynth_metadata, read_foci
from fcsc_bids.formats.region_tables import read_roi_table
from fcsc_bids.formats.tables import write_table
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.group import activation, coactivation, networks, rois, subregions
from fcsc_bids.pipeline.group.cohort import Cohort, Member, gather_cohort
from fcsc_bids.pipeline.group.settings import GroupSettings
from fcsc_bids.pipeline.report_steps import run_group_report


@step_kind("cohort", "group", "who is in the group", version=1)
def list_cohort(step: Step, cohort: Cohort, findings: list[Finding]) -> None:
    """The runs that are used, and those that are not."""
    used = [
        (m.name, r.name)
        for m in cohort.members
        for r in (*(run.bold for run in m.runs), *(t.fibres.dwi for t in m.tracts))
    ]
    write_table(
        step.claim("used", "group/used.tsv", {}),
        pd.DataFrame(used, columns=["participant_id", "step"]),
    )
    write_table(
        step.claim("left_out", "group/left_out.tsv", {}),
        pd.DataFrame(cohort.left_out, columns=["participant_id", "step", "reason"]),
    )
    step.metrics |= {
        "subjects": [member.name for member in cohort.members],
        "atlas": cohort.atlas.name,
    }
    for finding in findings:
        note(finding.severity, finding.seen, finding.done)


def _check_requests(root: Path, cohort: Cohort, settings: GroupSettings) -> None:
    """Faults in what was asked for are found before any step runs."""
    with collecting():  # the steps read these again, and report on them
        if settings.rois:
            read_roi_table(settings.rois)
        if settings.foci:
            read_foci(settings.foci, settings.foci_space)
    if settings.contrast:
        activation.check_contrast(root, cohort.members, settings.contrast)
    known = {
        name
        for m in cohort.members
        for run in m.task_runs
        if run.events
        for name in run.events.metrics["conditions"]
    }
    if unknown := set(settings.locked_events) - known:
        raise UserError(
            "--lock-events",
            f"names {', '.join(sorted(unknown))}, which no run has",
            f"The conditions are: {', '.join(sorted(known))}.",
            ExitCode.USAGE,
        )


def check_group(root: Path, labels: Sequence[str], settings: GroupSettings) -> list[str]:
    """Lines that say what the group level would use."""
    cohort = gather_cohort(root, labels, settings)
    _check_requests(root, cohort, settings)
    lines = [f"Atlas: {cohort.atlas.name}"]
    lines += [
        f"{m.name}: {counted(len(m.runs), 'BOLD run')}, {len(m.task_runs)} with events, "
        f"{len(m.tracts)} diffusion series"
        for m in cohort.members
    ]
    return lines + [f"Left out: {name}, {what}. {reason}" for name, what, reason in cohort.left_out]


class _Group:
    """Each step gets only the part of a member that it reads, so that little is redone."""

    def __init__(
        self, runner: Runner, cohort: Cohort, settings: GroupSettings, workers: Workers
    ) -> None:
        self.run, self.cohort, self.settings, self.workers = runner.run, cohort, settings, workers
        self.members = [replace(member, task_runs=()) for member in cohort.members]
        self.maps: list[activation.SubjectMaps] = []
        self.task: Record | None = None
        self.exit_code = 0

    def _for_awfc(self) -> list[Member]:
        members = self.members
        if types := set(self.settings.locked_events):
            members = [
                replace(
                    m,
                    runs=tuple(
                        r
                        for r in m.task_runs
                        if r.connectivity
                        and r.events
                        and types & set(r.events.metrics["conditions"])
                    ),
                    task_runs=(),
                )
                for m in self.cohort.members
            ]
        return [m for m in members if m.runs and m.tracts] or [m for m in members if m.runs]

    def awfc(self, nodes: Record | None = None, variant: str = "") -> Record | None:
        if not (members := self._for_awfc()):
            note("warning", "No subject has BOLD connectivity.", "awFC was left out.")
            return None
        settings = self.settings
        record = self.run(
            networks.awfc_networks,
            {"desc": variant} if variant else {},
            members,
            self.cohort.atlas,
            nodes,
            settings.sc_source,
            settings.awfc,
        )
        return record if record.done else None

    def rois(self, origin: Path | Record | None) -> Record | None:
        members, settings = [member for member in self.members if member.tracts], self.settings
        if not (members and origin):
            note(
                "warning",
                "There are no starting points: --rois gives some."
                if members
                else "No subject has a tractogram.",
                "ROI optimisation was left out.",
            )
            return None
        record = self.run(
            rois.optimized_rois,
            {},
            members,
            origin,
            self.maps,
            settings.most_peaks,
            settings.candidates,
            settings.seed,
            self.workers,
        )
        return record if record.done else None

    def _networks_and_rois(self) -> None:
        settings = self.settings
        origin = settings.rois or (self.task if self.task and self.task.metrics["peaks"] else None)
        if settings.nodes == "optimized":
            if nodes := self.rois(origin or self.awfc(variant="parcels")):
                self.awfc(nodes)
            return
        found = None
        if settings.nodes == "parcel":
            found = self.awfc()
        elif self.task or not settings.locked_events:
            task = self.task if settings.locked_events else None
            nodes = self.run(
                subregions.find_subregions,
                {},
                self._for_awfc(),
                self.cohort.atlas,
                task,
                settings.locked_events,
                self.workers,
            )
            found = self.awfc(nodes) if nodes.done else None
        if settings.optimize_rois:
            self.rois(origin or found)

    def run_all(self) -> None:
        settings = self.settings
        if settings.contrast:
            self.maps, self.exit_code = activation.fit_contrast(
                self.cohort.members, settings.contrast, self.workers
            )
            task = self.run(
                activation.group_activation, {}, self.maps, settings.most_peaks, self.workers
            )
            self.task = task if task.done else None
        self._networks_and_rois()
        if settings.foci:
            files = [path for path in (settings.foci, neurosynth_metadata(settings.foci)) if path]
            atlas = self.cohort.atlas if settings.foci_regions == "atlas" else None
            self.run(
                coactivation.coactivation_clusters,
                {},
                self.members,
                atlas,
                files,
                settings.foci_space,
                settings.fusion,
                self.workers,
            )


def _set_aside_leftovers(runner: Runner) -> None:
    """Results of an earlier run, with other subjects or flags, must not pass for this one's."""
    current = {path for record in runner.ran if record.done for path in record.written}
    finished = {record.key for record in runner.ran if record.done}
    for record in Records(runner.root, GROUP).by_key.values():
        if record.key in finished or record.kind == "report":
            continue
        if old := [
            path for path in record.written.keys() - current if (runner.root / path).exists()
        ]:
            for path in old:
                (
                    target := runner.root / GROUP / "earlier" / path.removeprefix("group/")
                ).parent.mkdir(parents=True, exist_ok=True)
                (runner.root / path).replace(target)
            progress.log.info(
                "The earlier %s is not part of this run; it was moved to group/earlier.",
                record.title,
            )
        if record.key not in {own.key for own in runner.ran}:
            record_path(runner.root, GROUP, record.name).unlink()


def run_group(root: Path, labels: Sequence[str], settings: GroupSettings, workers: Workers) -> int:
    """Returns the exit code."""
    with collecting() as findings:
        cohort = gather_cohort(root, labels, settings)
    _check_requests(root, cohort, settings)
    with (
        scratch_space(workers.resources.work_dir),
        Runner(root, GROUP, workers.resources.cores).locked() as runner,
    ):
        group = _Group(runner, cohort, settings, workers)
        with collecting() as later:
            group.run_all()
        runner.run(list_cohort, {}, cohort, findings + later)
        _set_aside_leftovers(runner)
        run_group_report(runner)
    progress.log.info("The group's report: %s", root / "group.html")
    return runner.exit_code or group.exit_code
