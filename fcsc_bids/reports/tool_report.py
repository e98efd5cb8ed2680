"""The `report.html` of a tool that works on a group."""

from collections.abc import Callable
from pathlib import Path

from fcsc_bids import __version__
from fcsc_bids.findings import Finding
from fcsc_bids.reports.page import Page, judge


def write_tool_report(
    folder: Path,
    title: str,
    add_results: Callable[[Page, Path], None],
    findings: list[Finding],
    methods: list[str],
) -> None:
    """Write a tool's `report.html`, from the files that it has written in `folder`."""
    page = Page(folder, "figures", title, findings=findings)
    add_results(page, folder)
    page.methods([" ".join([f"Data were processed with fcsc-bids {__version__}.", *methods])])
    page.write("report.html", *judge(page.findings, flagged=False))
