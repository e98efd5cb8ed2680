"""The `report.html` of a tool that works on a group."""

from pathlib import Path
from typing import Literal

from fcsc_bids import __version__
from fcsc_bids.findings import Finding
from fcsc_bids.reports.awfc import add_awfc
from fcsc_bids.reports.coactivation import add_coactivation
from fcsc_bids.reports.page import Page, judge
from fcsc_bids.reports.rois import add_rois

_TITLES = {
    "awfc": "Anatomically weighted networks",
    "coactivation": "Rest and co-activation",
    "rois": "ROI optimisation",
}


def write_tool_report(
    folder: Path,
    kind: Literal["awfc", "coactivation", "rois"],
    findings: list[Finding],
    methods: list[str],
) -> None:
    """From the files that the tool has written in `folder`."""
    page = Page(folder, "figures", _TITLES[kind], findings=findings)
    if kind == "rois":
        add_rois(page, folder, in_template=False)
    else:
        (add_awfc if kind == "awfc" else add_coactivation)(page, folder)
    page.methods([f"Data were processed with fcsc-bids {__version__}.", *methods])
    page.write("report.html", *judge(page.findings, flagged=False))
