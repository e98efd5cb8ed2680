"""Who is in the group, with which runs; and who is not, and why."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fcsc_bids.bids.dataset import list_subjects
from fcsc_bids.bids.derivatives import published_fingerprint
from fcsc_bids.bids.quality import flags_of, is_rest
from fcsc_bids.bids.records import Record, Records
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import listed, note
from fcsc_bids.functional.denoising import DenoisingSettings
from fcsc_bids.pipeline.group.settings import GroupSettings
from fcsc_bids.pipeline.participant.fibres import Fibres
from fcsc_bids.pipeline.participant.settings import AtlasChoice
from fcsc_bids.resources.atlases import DEFAULT_ATLAS


@dataclass(frozen=True)
class BoldRun:
    """A preprocessed run, with its regional series and its events where it has them."""

    anatomy: Record
    bold: Record
    connectivity: Record | None
    events: Record | None

    @property
    def denoising(self) -> DenoisingSettings:
        """As at the participant level."""
        assert self.connectivity is not None
        return DenoisingSettings(**self.connectivity.settings["denoising"])


@dataclass(frozen=True)
class Tracts:
    """A diffusion series with its tractogram and its atlas's matrices."""

    fibres: Fibres
    tractogram: Record
    connectome: Record


@dataclass(frozen=True)
class Member:
    """`runs` are for connectivity, and `task_runs` are all that have events."""

    name: str
    runs: tuple[BoldRun, ...]
    task_runs: tuple[BoldRun, ...]
    tracts: tuple[Tracts, ...]


@dataclass(frozen=True)
class Cohort:
    """`left_out` has rows of participant, what was left out, and the reason."""

    atlas: AtlasChoice
    members: list[Member]
    left_out: list[tuple[str, str, str]]


def _choose_atlas(root: Path, everyone: list[Records], asked: str | None) -> AtlasChoice:
    names = sorted(
        {
            r.entities["atlas"]
            for own in everyone
            for kind in ("connectivity", "connectome")
            for r in own.of(kind)
        }
    )
    if not names:
        remedy = "Run the participant level first, on subjects with BOLD or diffusion data."
        raise UserError(root, "holds no connectivity", remedy, ExitCode.MISSING_INPUT)
    name = asked or (DEFAULT_ATLAS if DEFAULT_ATLAS in names else names[0])
    if name not in names or not (fingerprint := published_fingerprint(root, name)):
        remedy = f"Run the participant level with it, or choose from: {', '.join(names)}."
        raise UserError(root, f"holds nothing for the atlas {name}", remedy, ExitCode.MISSING_INPUT)
    if len(names) > 1 and not asked:
        note(
            "info",
            f"The subjects have the atlases {', '.join(names)}.",
            f"{name} was used; --atlas chooses another.",
        )
    return AtlasChoice(name, fingerprint)


def _why_unfinished(own: Records, run: Record) -> str | None:
    """The first step from `run` onwards that failed or was left out."""
    for record in own.current():
        if not record.done and (record is run or run.key in record.needs) and record.findings:
            return record.findings[0].seen
    return None


class _Gatherer:
    def __init__(self, atlas: AtlasChoice, settings: GroupSettings, rest_only: bool) -> None:
        self.atlas, self.settings, self.rest_only = atlas, settings, rest_only
        self.left_out: list[tuple[str, str, str]] = []

    def _passes(self, own: Records, run: Record) -> bool:
        flags = dict.fromkeys([*flags_of(own.anatomy_of(run)), *flags_of(run)])
        if flags and not self.settings.keep_flagged:
            self.left_out.append(
                (own.owner, run.name, "Failed a quality check: " + ", ".join(flags) + ".")
            )
        return not flags or self.settings.keep_flagged

    def _with_atlas(self, own: Records, run: Record, kind: str) -> Record | None:
        found = next(
            (r for r in own.after(run, kind) if r.entities["atlas"] == self.atlas.name), None
        )
        if found and found.settings["choice"]["fingerprint"] == self.atlas.fingerprint:
            return found
        reason = (
            f"Not processed with {'this version of ' * bool(found)}the atlas {self.atlas.name}."
        )
        self.left_out.append(
            (own.owner, run.name, (not found and _why_unfinished(own, run)) or reason)
        )
        return None

    def _sound(self, own: Records, kind: str) -> list[Record]:
        sessions = self.settings.selection.sessions
        runs = [
            r
            for r in own.current()
            if r.kind == kind and (not sessions or r.entities.get("ses", sessions[0]) in sessions)
        ]
        self.left_out += [
            (own.owner, run.name, _why_unfinished(own, run) or run.status)
            for run in runs
            if not run.done
        ]
        return [run for run in runs if run.done and self._passes(own, run)]

    def member(self, own: Records) -> Member:
        broken = next(
            (r for r in own.by_key.values() if r.kind in ("inputs", "anat") and not r.done), None
        )
        if broken:
            self.left_out.append((own.owner, "everything", broken.findings[0].seen))
            return Member(own.owner, (), (), ())
        before, runs, task_runs, tracts = len(self.left_out), [], [], []
        for bold in self._sound(own, "bold"):
            wanted = self.settings.selection.takes(bold.entities) and (
                is_rest(bold) or not self.rest_only
            )
            series = self._with_atlas(own, bold, "connectivity") if wanted else None
            events = next(iter(own.after(bold, "events")), None)
            runs += [BoldRun(own.anatomy_of(bold), bold, series, None)] if series else []
            if events:
                any_atlas = next(iter(own.after(bold, "connectivity")), None)
                task_runs.append(BoldRun(own.anatomy_of(bold), bold, any_atlas, events))
        for dwi in self._sound(own, "dwi"):
            if (connectome := self._with_atlas(own, dwi, "connectome")) and (
                made := own.after(dwi, "tractogram")
            ):
                tracts.append(Tracts(Fibres.behind(own, made[0]), made[0], connectome))
        mentioned = [what for _, what, _ in self.left_out[before:]]
        for kind, found, lacking in (
            ("bold", runs, f"No {'rest ' * self.rest_only}BOLD run."),
            ("dwi", tracts, "No diffusion scan."),
        ):
            if not found and not any(what.startswith(kind) for what in mentioned):
                self.left_out.append((own.owner, kind, lacking))
        return Member(own.owner, tuple(runs), tuple(task_runs), tuple(tracts))


def _recipes(member: Member) -> list[tuple[str, object]]:
    """The settings that change what a number means. Repairs of one subject's data do not."""
    found: list[tuple[str, object]] = []
    for run in member.runs:
        assert run.connectivity is not None
        given = {
            k: v for k, v in run.bold.settings.get("settings", {}).items() if k != "dummy_scans"
        }
        found += [
            *run.connectivity.settings["denoising"].items(),
            ("minimum_coverage", run.connectivity.settings["minimum_coverage"]),
        ]
        found += [
            *((f"BOLD {k}", v) for k, v in given.items()),
            ("BOLD preprocessing", (run.bold.title, run.bold.version, run.connectivity.version)),
        ]
    for tracts in member.tracts:
        dwi = tracts.fibres.dwi
        given = {
            k: v
            for k, v in dwi.settings.get("settings", {}).items()
            if k not in ("fix_gradients", "b0_threshold")
        }
        found += [
            *tracts.connectome.settings["fibres"]["settings"].items(),
            ("diffusion model", "csd" if tracts.connectome.settings["fibres"]["csd"] else "tensor"),
        ]
        found += [
            *((f"DWI {k}", v) for k, v in given.items()),
            ("DWI preprocessing", (dwi.title, dwi.version, tracts.connectome.version)),
        ]
    return found


def _check_alike(root: Path, members: list[Member], allow_mixed: bool) -> None:
    users: dict[str, dict[object, list[str]]] = {}
    for member in members:
        for setting, value in dict.fromkeys(_recipes(member)):
            users.setdefault(setting, {}).setdefault(value, []).append(member.name)
    for setting, values in users.items():
        if len(values) > 1:
            ways = "; ".join(f"{value} in {listed(who, 3)}" for value, who in values.items())
            if not allow_mixed:
                remedy = (
                    "Run the participant level again with one setting, choose subjects with "
                    "--participant-label, or pass --allow-mixed-settings."
                )
                raise UserError(root, f"holds subjects that differ in {setting} ({ways})", remedy)
            note(
                "warning",
                f"The subjects differ in {setting} ({ways}).",
                "They were pooled, as asked.",
            )
    times = Counter(
        round(run.bold.metrics["repetition_time"], 2) for member in members for run in member.runs
    )
    if len(times) > 1:
        note(
            "warning",
            f"Repetition times run from {min(times):g} to {max(times):g} s.",
            "Lags are in volumes, so they span different times.",
        )


def gather_cohort(root: Path, labels: Sequence[str], settings: GroupSettings) -> Cohort:
    """Rest runs are used if anyone has one, unless tasks were asked for."""
    if not root.is_dir() or not any(root.glob("sub-*/log")):
        raise UserError(
            root,
            "holds no participant results",
            "Run the participant level first.",
            ExitCode.MISSING_INPUT,
        )
    everyone = [Records(root, f"sub-{label}") for label in list_subjects(root, labels)]
    atlas = _choose_atlas(root, everyone, settings.atlas)
    has_rest = any(
        is_rest(run) and settings.selection.takes(run.entities)
        for own in everyone
        for run in own.of("bold")
    )
    gatherer = _Gatherer(atlas, settings, has_rest and not settings.selection.tasks)
    members = [gatherer.member(own) for own in everyone]
    if not any(member.runs or member.tracts for member in members):
        name, _, reason = gatherer.left_out[0]
        remedy = "See the subjects' reports; --keep-flagged keeps runs that failed a check."
        raise UserError(
            root,
            f"holds no subject that the group level can use ({name}: {reason})",
            remedy,
            ExitCode.NOTHING_SELECTED,
        )
    _check_alike(root, members, settings.allow_mixed)
    if affected := sorted({name for name, _, _ in gatherer.left_out}):
        note(
            "warning",
            f"Some data are missing or were left out for {listed(affected)}.",
            "group/left_out.tsv gives each reason.",
        )
    return Cohort(atlas, members, gatherer.left_out)
