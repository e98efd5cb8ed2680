"""A subject's report."""

from functools import cache
from pathlib import Path

import pandas as pd

from fcsc_bids.anatomy.quality import POOR_BELOW, POOR_MASK_BELOW
from fcsc_bids.bids.quality import flags_of, scores_of
from fcsc_bids.bids.records import Record, Records
from fcsc_bids.functional.motion import HEAVY_DWI_MOTION_MM, HEAVY_MOTION_MM
from fcsc_bids.reports import subject_images, subject_networks
from fcsc_bids.reports.methods import methods_text
from fcsc_bids.reports.page import Cell, Page, judge
from fcsc_bids.reports.subject_images import AnatomyPictures, run_title


def named_flags(records: Records) -> list[str]:
    """Each failed check, with the scan that failed it."""
    scans = [record for kind in ("anat", "bold", "dwi") for record in records.of(kind)]
    return [
        f"{'T1w' if record.kind == 'anat' else run_title(record)}: {flag}"
        for record in scans
        for flag in flags_of(record)
    ]


def _add_scores(page: Page, records: Records) -> None:
    rows = []
    for record in (record for kind in ("anat", "bold", "dwi") for record in records.of(kind)):
        scan, metrics = "T1w" if record.kind == "anat" else run_title(record), record.metrics
        for score in scores_of(record):
            limit = POOR_BELOW.get(score["name"], POOR_MASK_BELOW)
            rows.append(
                (
                    scan,
                    score["name"][0].upper() + score["name"][1:],
                    Cell(f"{score['score'] or 0:.2f}", marked=score["poor"]),
                    f"{limit:.2f} or more",
                )
            )
        if "heavy_motion" in metrics:
            moved = Cell(f"{metrics['mean_fd']:.2f} mm", marked=metrics["heavy_motion"])
            most = HEAVY_MOTION_MM if record.kind == "bold" else HEAVY_DWI_MOTION_MM
            rows.append((scan, "Mean framewise displacement", moved, f"{most:g} mm or less"))
        if record.kind == "dwi":
            rows.append(
                (
                    scan,
                    "Gradient table",
                    Cell(
                        "looks wrong" if metrics["wrong_gradients"] else "fits",
                        marked=metrics["wrong_gradients"],
                    ),
                    "no flip or swap fits better",
                )
            )
    if rows:
        page.section("Checks")
        page.table(
            "Quality checks",
            pd.DataFrame(rows, columns=["Scan", "Check", "Result", "Passes at"]),
            "A run that fails one is left out of the group level.",
        )


def write_subject_report(folder: Path, records: Records, dataset: str) -> Page:
    """`<subject>.html` and its figures, under `folder`."""
    findings = [
        finding
        for record in records.current()
        if record.kind != "report"
        for finding in record.findings
    ]
    page = Page(folder, f"{records.owner}/figures", records.owner, dataset, findings)
    by_key = cache(lambda key: AnatomyPictures(records.by_key[key]))

    def pictures_of(run: Record) -> AnatomyPictures:
        return by_key(records.anatomy_of(run).key)

    _add_scores(page, records)
    for anat in records.of("anat"):
        subject_images.add_anatomy(page, pictures_of(anat))
    for title, kind, add in (
        ("BOLD", "bold", subject_images.add_bold),
        ("Diffusion", "dwi", subject_images.add_dwi),
    ):
        page.section(title)
        for run in records.of(kind):
            add(page, records, run, pictures_of(run))
    subject_networks.add_connectivity(page, records)
    subject_networks.add_own_networks(page, records, pictures_of)
    page.methods(methods_text([records]))
    flags = named_flags(records)
    page.write(f"{records.owner}.html", *judge(page.findings, bool(flags)), map(Cell, flags))
    return page
