"""The group's report."""

from pathlib import Path

from fcsc_bids.bids.records import Record, Records
from fcsc_bids.findings import counted
from fcsc_bids.formats.tables import read_own_table, write_table
from fcsc_bids.reports import quality
from fcsc_bids.reports.awfc import add_awfc
from fcsc_bids.reports.coactivation import add_coactivation
from fcsc_bids.reports.methods import methods_text
from fcsc_bids.reports.page import Cell, Page, judge
from fcsc_bids.reports.rois import add_activation, add_rois


def _first_runs(subjects: list[Records], cohort: Record) -> list[tuple[Record, Record]]:
    """Each subject's first BOLD run that the group used, with its connectivity."""
    used, runs = set(map(tuple, read_own_table(cohort["used"]).to_numpy())), []
    for own in subjects:
        pairs = [
            (own.before(r, "bold"), r)
            for r in own.of("connectivity", atlas=cohort.metrics["atlas"])
        ]
        runs += [pair for pair in pairs if (own.owner, pair[0].name) in used][:1]
    return runs


def write_group_report(folder: Path, group: Records, subjects: list[Records], dataset: str) -> Page:
    """`group.html`, its figures and `group/quality.tsv`, under `folder`."""
    (cohort,), root = group.of("cohort"), group.root
    findings = [
        finding
        for record in group.current()
        if record.kind != "report"
        for finding in record.findings
    ]
    page = Page(folder, "group/figures", "Group", dataset, findings)
    table = quality.quality_table(subjects, cohort.metrics["atlas"])
    write_table(folder / "group" / "quality.tsv", table.replace("", None))
    with_reports = {own.owner for own in subjects if (root / f"{own.owner}.html").exists()}
    page.section("Quality")
    quality.add_quality_table(page, table, with_reports)
    if len(left_out := read_own_table(cohort["left_out"])):
        page.table(
            "What was left out, and why", left_out.set_axis(["Subject", "Data", "Reason"], axis=1)
        )
    else:
        page.text("No subject and no run was left out.")
    quality.add_qc_fc(page, _first_runs(subjects, cohort), cohort.metrics["atlas"])
    for record in (own for own in group.of("awfc") if not own.entities):
        add_awfc(page, record["summary.json"].parent, record.metrics["nodes"])
    for kind, add, role in (
        ("activation", add_activation, "peaks.tsv"),
        ("rois", add_rois, "rois.tsv"),
        ("coactivation", add_coactivation, "clusters.tsv"),
    ):
        for record in group.of(kind):
            add(page, record[role].parent)
    page.methods(methods_text([*subjects, group]))
    flagged = table[table["flags"] != ""]
    alerts = [
        Cell(f"{name}: {flags}", link=f"{name}.html" * (name in with_reports))
        for name, flags in flagged[["participant_id", "flags"]].to_numpy()
    ]
    level, verdict = judge(page.findings, flagged=False)
    if alerts and level != "fail":
        level = "fail"
        verdict = (
            f"Finished, but {len(alerts)} of {counted(len(subjects), 'subject')} failed a check "
            "or a step."
        )
    page.write("group.html", level, verdict, alerts)
    return page
