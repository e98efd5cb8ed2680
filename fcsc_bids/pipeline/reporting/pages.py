"""What the subjects' and the group's reports share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fcsc_bids.bids.records import GROUP, Record, Records, digest_of
from fcsc_bids.findings import Finding, collecting, note
from fcsc_bids.formats.text import read_json
from fcsc_bids.pipeline.engine.completion import FINISHED
from fcsc_bids.pipeline.engine.fingerprint import code_fingerprint
from fcsc_bids.pipeline.engine.helper import map_with_helper
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import all_steps, step_of
from fcsc_bids.reports.page import Page

REPORT = "report"


def _shown(owner: Records) -> list[Record]:
    return [record for record in owner.current() if record.kind not in (REPORT, FINISHED)]


def state_of(owners: Sequence[Records]) -> str:
    """Changes when any result, finding or sentence of theirs does."""
    records = (record for owner in owners for record in _shown(owner))
    return digest_of([(r.key, r.digest, r.release, r.findings, r.methods) for r in records])


@dataclass(frozen=True)
class Contents:
    """All that a report depends on, beyond the code that puts it together."""

    dataset: str
    results: str
    figures: str

    @classmethod
    def of(cls, root: Path, owner: str, shown: Sequence[Records]) -> "Contents":
        """Gather what the report of `owner` depends on."""
        steps = (step for step in all_steps() if (step.datatype == GROUP) == (owner == GROUP))
        figures = code_fingerprint(*(step.figure for step in steps if step.figure))
        name = str(read_json(root / "dataset_description.json").get("Name", ""))
        return cls(name, state_of(shown), figures)


def start_page(out: Outputs, owner: Records, title: str, contents: Contents) -> Page:
    """A new report page that holds the owner's findings."""
    findings = [finding for record in _shown(owner) for finding in record.findings]
    folder = None if out.minimal else f"{owner.owner}/figures"
    return Page(out.staging, folder, title, contents.dataset, findings)


@dataclass(frozen=True)
class _Figures:
    """An owner's results, each drawn apart from the others, in this process or another."""

    root: Path
    owner: str

    @cached_property
    def _results(self) -> Results:
        return Results(self.root, self.owner)

    def draw(self, key: str) -> tuple[Page, list[Finding]]:
        """The part of the page for one result, and what was noted meanwhile."""
        (result,) = (result for result in self._results.all() if result.record.key == key)
        part = Page(self.root, None, "")
        with collecting() as noted:
            if (step := step_of(result.record)) and step.figure:
                part.section(step.section or step.title[0].upper() + step.title[1:])
                step.figure(part, result, self._results)
        return part, noted


def add_figures(page: Page, owner: Results, *, helped: bool = False) -> None:
    """Each result's, in the order of the steps. A section stands where its last step does.

    A step that names no section gets one under its title, unless its figure opens others. If
    `helped`, a second process draws some of them.
    """
    steps = {result.record.key: step_of(result.record) for result in owner.all()}
    sections = {key: step.section or step.kind for key, step in steps.items() if step}
    last = {section: place for place, section in enumerate(sections.values())}
    order = sorted(sections, key=lambda key: last[sections[key]])
    draw = _Figures(owner.root, owner.owner).draw
    for part, noted in map_with_helper(draw, order) if helped else map(draw, order):
        page.include(part)
        for finding in noted:
            note(finding.severity, finding.seen, finding.done, finding.file)


def claim_page(out: Outputs, page: Page) -> None:
    """The page and its figures are the step's files."""
    for path in sorted(path for path in out.staging.rglob("*") if path.is_file()):
        relative = path.relative_to(out.staging).as_posix()
        out.claim(relative, relative, None)
    for undrawn in page.undrawn:
        note("warning", undrawn, "No result is affected.")
