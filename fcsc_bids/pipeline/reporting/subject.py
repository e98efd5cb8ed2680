"""A subject's report."""

from dataclasses import dataclass, field

from fcsc_bids.findings import Check, Finding
from fcsc_bids.pipeline.engine.completion import is_finished
from fcsc_bids.pipeline.engine.declarations import Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import step, step_of
from fcsc_bids.pipeline.reporting import pages
from fcsc_bids.pipeline.reporting.methods import methods_text
from fcsc_bids.reports.page import Cell, judge, scan_title
from fcsc_bids.reports.quality import add_checks

_MODALITIES = {"anat": "T1w", "func": "BOLD", "dwi": "DWI"}
_HELPER_MB = 1000
_UNFINISHED = Finding(
    "error",
    "The participant level was stopped before its last step.",
    "Run it again. Until then, the group level leaves this subject out.",
)


class SubjectReport(Result):
    """`<subject>.html` and its figures."""

    shows: str = ""  # the state of the results that it was drawn from


@dataclass(frozen=True)
class _Room:
    """Spare memory for drawing in a second process. It has no bearing on the record."""

    spare_mb: int = field(compare=False)


def titled_checks(subject: Results) -> list[tuple[str, Check]]:
    """Every check of a subject, with the title of its scan."""
    return [
        (scan_title(_MODALITIES[declared.datatype], result.entities), check)
        for result in subject.all()
        if (declared := step_of(result.record))
        for check in result.checks()
    ]


def named_flags(subject: Results) -> list[str]:
    """Each failed check, with the scan that failed it."""
    return [
        f"{scan}: {check.failure}" for scan, check in titled_checks(subject) if not check.passed
    ]


@step(pages.REPORT, datatype=pages.REPORT, title="report", disposable=True)
def subject_report(
    out: Outputs, owner: str, contents: pages.Contents, finished: bool, room: _Room
) -> SubjectReport:
    """Write a subject's HTML report, from the derivatives alone."""
    subject = Results(out.root, owner)
    page = pages.start_page(out, subject, owner, contents)
    if not finished:
        page.findings.append(_UNFINISHED)
    if checks := titled_checks(subject):
        page.section("Checks")
        add_checks(page, checks)
    pages.add_figures(page, subject, helped=out.threads > 1 and room.spare_mb >= _HELPER_MB)
    page.methods(methods_text([subject]))
    flags = named_flags(subject)
    page.write(f"{owner}.html", *judge(page.findings, bool(flags)), map(Cell, flags))
    pages.claim_page(out, page)
    return SubjectReport(shows=contents.results)


def run_subject_report(runner: Runner, *, spare_mb: int, wanted: bool = True) -> None:
    """Unless nothing that it shows has changed. One that is not wanted is removed once outdated.

    `spare_mb` is the memory that is allowed beyond what this process may need.
    """
    subject = Results(runner.root, runner.owner)
    if wanted:
        contents = pages.Contents.of(runner.root, runner.owner, [subject])
        runner.run(
            subject_report, {}, runner.owner, contents, is_finished(subject), _Room(spare_mb)
        )
    elif any(report.shows != pages.state_of([subject]) for report in subject.of(SubjectReport)):
        runner.set_aside(lambda record: record.kind == pages.REPORT)
