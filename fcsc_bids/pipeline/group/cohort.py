"""Who is in the group, with which runs; and who is not, and why."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from fcsc_bids.bids.dataset import Selection
from fcsc_bids.bids.derivatives import AtlasChoice, damaged_atlas_files, published_fingerprint
from fcsc_bids.bids.records import GROUP, Record
from fcsc_bids.bids.sources import split_name
from fcsc_bids.bids.stamps import load_hashes
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import Finding, listed, note
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.declarations import Output, Result, results_within
from fcsc_bids.pipeline.engine.integrity import damage_error, damaged_files, hash_cache
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.pipeline.group.matching import check_alike
from fcsc_bids.pipeline.group.members import BoldRun, Member, Tracts
from fcsc_bids.pipeline.group.roster import (
    COHORT,
    WITHDRAWN,
    Roster,
    require_same_inputs,
    take_roster,
)
from fcsc_bids.pipeline.participant.anatomy import PreprocessedT1w
from fcsc_bids.pipeline.participant.bold import PreprocessedBold
from fcsc_bids.pipeline.participant.connectivity import FunctionalConnectivity
from fcsc_bids.pipeline.participant.connectome import StructuralConnectivity
from fcsc_bids.pipeline.participant.dwi import PreprocessedDwi
from fcsc_bids.pipeline.participant.input_list import unseen_images
from fcsc_bids.pipeline.participant.subject import INPUTS
from fcsc_bids.pipeline.participant.task import TaskEvents
from fcsc_bids.pipeline.participant.tractography import Tractogram
from fcsc_bids.pipeline.participant.weighted import WeightedConnectivity
from fcsc_bids.pipeline.participant.weighted_streamlines import WeightedStreamlines
from fcsc_bids.resources.atlases import DEFAULT_ATLAS

Scan = TypeVar("Scan", PreprocessedBold, PreprocessedDwi)
Matrices = TypeVar("Matrices", FunctionalConnectivity, StructuralConnectivity)


@dataclass(frozen=True)
class CohortSettings:
    """Which runs are taken. `atlas` is the name of one that was asked for."""

    selection: Selection = field(default_factory=Selection)
    atlas: str | None = None
    keep_flagged: bool = False
    allow_mixed: bool = False


@dataclass(frozen=True)
class Cohort:
    """`left_out` has rows of participant, what was left out, and the reason."""

    atlas: AtlasChoice
    members: list[Member]
    left_out: list[tuple[str, str, str]]
    withdrawn: tuple[str, ...] = ()

    def without_task_runs(self) -> list[Member]:
        """The members, for a step that must not be redone when only task runs change."""
        return [replace(member, task_runs=()) for member in self.members]


class CohortTables(Result):
    """The runs that are used, and those that are not."""

    used = Output("group/used.tsv")
    left_out = Output("group/left_out.tsv")

    subjects: list[str]
    atlas: str
    withdrawn: tuple[str, ...] = ()  # those with results who are no longer in the dataset


def _choose_atlas(root: Path, everyone: list[Results], asked: str | None) -> AtlasChoice:
    functional = {r.atlas.name for subject in everyone for r in subject.of(FunctionalConnectivity)}
    structural = {r.atlas.name for subject in everyone for r in subject.of(StructuralConnectivity)}
    if not (names := sorted(functional | structural)):
        remedy = "Run the participant level first, on subjects with BOLD or diffusion data."
        raise UserError(root, "holds no connectivity", remedy, ExitCode.MISSING_INPUT)
    name = asked or (DEFAULT_ATLAS if DEFAULT_ATLAS in names else names[0])
    if name not in names or not (fingerprint := published_fingerprint(root, name)):
        remedy = f"Run the participant level with it, or choose from: {', '.join(names)}."
        raise UserError(root, f"holds nothing for the atlas {name}", remedy, ExitCode.MISSING_INPUT)
    if len(names) > 1 and not asked:
        chosen = f"{name} was used; --atlas chooses another."
        note("info", f"The subjects have the atlases {', '.join(names)}.", chosen)
    return AtlasChoice(name, fingerprint)


def _why_unfinished(subject: Results, run: Record) -> str | None:
    """The first step from `run` onwards that failed or was left out."""
    for record in subject.current():
        if not record.done and (record is run or run.key in record.needs) and record.findings:
            return record.findings[0].seen
    return None


class _Gatherer:
    def __init__(
        self, everyone: list[Results], atlas: AtlasChoice, settings: CohortSettings
    ) -> None:
        self.atlas, self.settings = atlas, settings
        self.rest_only = not settings.selection.tasks and any(
            run.is_rest and settings.selection.takes(run.entities)
            for subject in everyone
            for run in subject.of(PreprocessedBold)
        )
        self.left_out: list[tuple[str, str, str]] = []

    def _leave_out(self, run: Record, reason: str) -> None:
        self.left_out.append((run.owner, run.name, reason))

    def _passes(self, run: Result) -> bool:
        failures = dict.fromkeys(f for r in reversed(results_within(run)) for f in r.failures())
        if failures and not self.settings.keep_flagged:
            self._leave_out(run.record, f"Failed a quality check: {', '.join(failures)}.")
        return not failures or self.settings.keep_flagged

    def _with_atlas(self, subject: Results, run: Result, kind: type[Matrices]) -> Matrices | None:
        found = next(iter(subject.after(run, kind, atlas=self.atlas.name)), None)
        if found and found.atlas == self.atlas:
            return found
        if found:
            reason = f"Not processed with this version of the atlas {self.atlas.name}."
        else:
            unfinished = _why_unfinished(subject, run.record)
            reason = unfinished or f"Not processed with the atlas {self.atlas.name}."
        self._leave_out(run.record, reason)
        return None

    def _in_sessions(self, record: Record) -> bool:
        sessions = self.settings.selection.sessions
        return not sessions or record.entities.get("ses", sessions[0]) in sessions

    def _sound(self, subject: Results, kind: type[Scan]) -> list[Scan]:
        for record in subject.current():
            if record.kind == kind.kind and not record.done and self._in_sessions(record):
                self._leave_out(record, _why_unfinished(subject, record) or record.status)
        return [
            run for run in subject.of(kind) if self._in_sessions(run.record) and self._passes(run)
        ]

    def member(self, subject: Results) -> Member:
        for record in subject.by_key.values():
            if record.kind in (INPUTS, PreprocessedT1w.kind) and not record.done:
                self.left_out.append((subject.owner, "everything", record.findings[0].seen))
                return Member(subject.owner, (), (), ())
        before, runs, task_runs, tracts = len(self.left_out), [], [], []
        for bold in self._sound(subject, PreprocessedBold):
            wanted = self.settings.selection.takes(bold.entities) and (
                bold.is_rest or not self.rest_only
            )
            if wanted and (series := self._with_atlas(subject, bold, FunctionalConnectivity)):
                runs.append(BoldRun(bold, series, None))
            if events := subject.after(bold, TaskEvents):
                any_atlas = next(iter(subject.after(bold, FunctionalConnectivity)), None)
                task_runs.append(BoldRun(bold, any_atlas, events[0]))
        for dwi in self._sound(subject, PreprocessedDwi):
            connectome = self._with_atlas(subject, dwi, StructuralConnectivity)
            if connectome and (tractograms := subject.after(dwi, Tractogram)):
                weighted = next(iter(subject.after(connectome, WeightedConnectivity)), None)
                tracts.append(Tracts(tractograms[0], connectome, weighted))
        mentioned = [what for _, what, _ in self.left_out[before:]]
        for kind, found, lacking in (
            (
                PreprocessedBold.kind,
                runs,
                "No rest BOLD run." if self.rest_only else "No BOLD run.",
            ),
            (PreprocessedDwi.kind, tracts, "No diffusion scan."),
        ):
            if not found and not any(what.startswith(kind) for what in mentioned):
                self.left_out.append((subject.owner, kind, lacking))
        return Member(subject.owner, tuple(runs), tuple(task_runs), tuple(tracts))


def _keep_weights(cohort: Cohort, everyone: list[Results], *, allow_mixed: bool) -> Cohort:
    """Leave out the series that lack weights, if others have them, lest all be tested on counts.

    With `allow_mixed`, those stay for which no weights were asked.
    """
    if not any(tracts.weighted for member in cohort.members for tracts in member.tracts):
        return cohort
    members, left_out = [], list(cohort.left_out)
    weighting = (WeightedStreamlines.kind, WeightedConnectivity.kind)
    for member, subject in zip(cohort.members, everyone, strict=True):
        failed = [r for r in subject.current() if r.kind in weighting and not r.done]
        cause = f" {failed[0].findings[0].seen}" if failed else ""
        kept = tuple(t for t in member.tracts if t.weighted or (allow_mixed and not failed))
        reason = f"No weighted connectome, which the others have.{cause}"
        lacking = (tracts.fibres.dwi.record for tracts in member.tracts if tracts not in kept)
        left_out += [(member.name, dwi.name, reason) for dwi in lacking]
        members.append(replace(member, tracts=kept))
    return replace(cohort, members=members, left_out=left_out)


def _not_processed(roster: Roster, selection: Selection) -> list[tuple[str, str, str]]:
    """Rows for `Cohort.left_out`: the subjects that are not on the roster, and new images."""
    rows = [(name, "everything", reason) for name, reason in roster.left_out.items()]
    for subject in roster.finished:
        for image in unseen_images(subject, roster.scans) if roster.scans else ():
            if selection.takes(split_name(Path(image).name)[0]):
                rows.append((subject.owner, image, "Added since the participant level was run."))
    return rows


def _check_as_recorded(root: Path, cohort: Cohort, raw: Path | None) -> None:
    """Refuse results that were damaged, or whose inputs have changed, since they were made."""
    load_hashes(hash_cache(root))
    records = [r.record for member in cohort.members for r in results_within(member)]
    if damaged := damaged_files(records) + damaged_atlas_files(root, cohort.atlas.name):
        raise damage_error(root, damaged)
    require_same_inputs(raw, records)


def _note_absences(cohort: Cohort, roster: Roster) -> None:
    for reason in dict.fromkeys(roster.left_out.values()):
        names = [name for name, why in roster.left_out.items() if why == reason]
        done = "Their own files are still in the derivatives." if reason == WITHDRAWN else ""
        note("warning", f"Left out of the group: {listed(names)}. {reason}", done)
    if affected := sorted({name for name, _, _ in cohort.left_out} - roster.left_out.keys()):
        missing = f"Some data are missing or were left out for {listed(affected)}."
        note("warning", missing, "group/left_out.tsv gives each reason.")


def gather_cohort(
    root: Path, labels: Sequence[str], settings: CohortSettings, raw: Path | None = None
) -> Cohort:
    """The runs of those who are in the dataset `raw` and have finished.

    Rest runs are used if anyone has one, unless tasks were asked for.
    """
    roster = take_roster(root, raw, labels)
    if raw and not roster.scans:
        progress.log.warning("%s holds no raw images to check the results against.", raw)
    if not (everyone := roster.finished):
        name, reason = next(iter(roster.left_out.items()))
        fault = f"holds no finished subject of the dataset ({name}: {reason})"
        raise UserError(root, fault, "Run the participant level.", ExitCode.NOTHING_SELECTED)
    atlas = _choose_atlas(root, everyone, settings.atlas)
    gatherer = _Gatherer(everyone, atlas, settings)
    members = [gatherer.member(subject) for subject in everyone]
    if not any(member.runs or member.tracts for member in members):
        name, _, reason = gatherer.left_out[0]
        raise UserError(
            root,
            f"holds no subject that the group level can use ({name}: {reason})",
            "See the subjects' reports; --keep-flagged keeps runs that failed a check.",
            ExitCode.NOTHING_SELECTED,
        )
    left_out = gatherer.left_out + _not_processed(roster, settings.selection)
    cohort = Cohort(atlas, members, left_out, roster.withdrawn)
    cohort = _keep_weights(cohort, everyone, allow_mixed=settings.allow_mixed)
    _check_as_recorded(root, cohort, roster.scans)
    used = {m.name: results_within([m.runs, m.tracts]) for m in cohort.members}
    check_alike(root, used, allow_mixed=settings.allow_mixed)
    _note_absences(cohort, roster)
    return cohort


@step(COHORT, datatype=GROUP, title="who is in the group")
def list_cohort(out: Outputs, cohort: Cohort, findings: list[Finding]) -> CohortTables:
    """`findings` are those of `gather_cohort`."""
    used = [
        (member.name, scan.record.name)
        for member in cohort.members
        for scan in (*(run.bold for run in member.runs), *(t.fibres.dwi for t in member.tracts))
    ]
    out.table(CohortTables.used, pd.DataFrame(used, columns=["participant_id", "step"]))
    columns = ["participant_id", "step", "reason"]
    out.table(CohortTables.left_out, pd.DataFrame(cohort.left_out, columns=columns))
    for finding in findings:
        note(finding.severity, finding.seen, finding.done)
    return CohortTables(
        subjects=[member.name for member in cohort.members],
        atlas=cohort.atlas.name,
        withdrawn=cohort.withdrawn,
    )
