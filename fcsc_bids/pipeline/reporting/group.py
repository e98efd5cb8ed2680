"""The group's report."""

from pathlib import Path

from fcsc_bids.bids.records import GROUP
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import counted
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.pipeline.engine.declarations import Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.pipeline.group.cohort import CohortTables
from fcsc_bids.pipeline.reporting import pages
from fcsc_bids.pipeline.reporting.methods import methods_text
from fcsc_bids.pipeline.reporting.provenance import write_provenance
from fcsc_bids.pipeline.reporting.quality import GroupQuality, group_quality, quality_columns
from fcsc_bids.reports import quality
from fcsc_bids.reports.page import judge


class GroupReport(Result):
    """`group.html` and its figures."""


@step(pages.REPORT, datatype=GROUP, title="report", disposable=True)
def group_report(
    out: Outputs, cohort: CohortTables, tables: GroupQuality, contents: pages.Contents
) -> GroupReport:
    """Write `group.html`, from the derivatives alone."""
    group, subjects = Results(out.root, GROUP), [Results(out.root, s) for s in cohort.subjects]
    page = pages.start_page(out, group, "Group", contents)
    table = read_own_table(tables.table).astype({"flags": object, "outliers": object})
    table = table.fillna({"flags": "", "outliers": ""})
    page.section("Quality")
    headings = {column.column: column.heading for column in quality_columns()}
    quality.add_quality_table(page, out.root, table, headings)
    quality.add_left_out(page, cohort.left_out)
    quality.add_qc_fc(page, tables.qc_fc)
    pages.add_figures(page, group)
    page.methods(methods_text([*subjects, group]))
    flagged = table.loc[table["flags"] != "", ["participant_id", "flags"]].to_numpy()
    alerts = [quality.subject_cell(out.root, name, f"{name}: {flags}") for name, flags in flagged]
    level, verdict = judge(page.findings, flagged=False)
    if alerts and level != "fail":
        level = "fail"
        verdict = (
            f"Finished, but {len(alerts)} of {counted(len(subjects), 'subject')} failed a check "
            "or a step."
        )
    page.write("group.html", level, verdict, alerts)
    pages.claim_page(out, page)
    return GroupReport()


def run_group_report(runner: Runner, raw: Path) -> None:
    """The quality tables, the report, and the methods text of the whole study."""
    root = runner.root
    if not (cohort := next(iter(Results(root, GROUP).of(CohortTables)), None)):
        remedy = "Run the group level first."
        raise UserError(root, "holds no group results", remedy, ExitCode.MISSING_INPUT)
    subjects = [Results(root, owner) for owner in cohort.subjects]
    tables = runner.run(group_quality, {}, cohort, quality_columns(), pages.state_of(subjects))
    everyone = [*subjects, Results(root, GROUP)]
    if tables:
        runner.run(group_report, {}, cohort, tables, pages.Contents.of(root, GROUP, everyone))
    write_provenance(root, raw)
