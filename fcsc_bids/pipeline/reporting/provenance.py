"""The study's methods text and its software's versions, from the records of all its steps."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fcsc_bids.bids.description import NAME
from fcsc_bids.bids.records import BUNDLE, GROUP, Records
from fcsc_bids.bids.root_files import root_files
from fcsc_bids.formats.text import write_json
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.completion import FINISHED
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.group.currency import members_of, why_outdated
from fcsc_bids.pipeline.group.roster import take_roster
from fcsc_bids.pipeline.reporting.methods import write_citation

_UNRECORDED = "Steps whose libraries were not recorded"


def software_versions(owners: Sequence[Records]) -> dict[str, str]:
    """Each program that made a current result, with its versions separated by commas."""
    records = [r for owner in owners for r in owner.current() if r.done and r.written]
    found: dict[str, set[str]] = {}
    for record in records:
        for name, version in (record.libraries | {NAME: record.release}).items():
            found.setdefault(name, set()).add(version)
    versions = {name: ", ".join(sorted(found[name])) for name in sorted(found)}
    unrecorded = sum(not record.libraries for record in records)  # before format version 3
    return versions | ({_UNRECORDED: str(unrecorded)} if unrecorded else {})


def _ends_of_runs(root: Path) -> dict[Path, int]:
    """The time in ns at which each subject's last record, or its bundle, was written."""
    times = {}
    for name in (f"{FINISHED}.json", BUNDLE):
        for path in root.glob(f"sub-*/log/{name}"):
            with suppress(FileNotFoundError):
                times[path] = path.stat().st_mtime_ns
    return times


def write_provenance(root: Path, raw: Path | None, *, may_defer: bool = False) -> None:
    """Write `logs/CITATION.md`, `CITATION.bib` and `versions.json`.

    The text is that of the group and its members while the group's results stand, and otherwise
    that of every finished subject. If it `may_defer`, and another job has begun or finished a
    subject while the records were being read, the writing is left to that job.
    """
    ends, roster, group = _ends_of_runs(root), take_roster(root, raw), Results(root, GROUP)
    described = everyone = roster.finished
    members = set(members_of(group))
    if members and (reason := why_outdated(group, roster, raw)):
        progress.log.info("The group's results are out of date: %s.", reason)
    elif members:
        described = [*(s for s in everyone if s.owner in members), group]
        everyone = [*everyone, group]
    with root_files(root) as staging:
        if may_defer and (root / "logs" / "CITATION.md").exists() and ends != _ends_of_runs(root):
            return
        write_citation(staging, described)
        write_json(staging / "logs" / "versions.json", software_versions(everyone))
