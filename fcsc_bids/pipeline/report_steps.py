"""The reports as steps, and the methods text."""

from collections.abc import Sequence
from pathlib import Path

from fcsc_bids.bids.dataset import list_subjects
from fcsc_bids.bids.records import GROUP, Records, digest_of, record_path
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.text import read_json, write_text
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.reports.group import write_group_report
from fcsc_bids.reports.methods import methods_text
from fcsc_bids.reports.page import Page
from fcsc_bids.reports.subject import write_subject_report


def _state(owners: Sequence[Records]) -> str:
    """Changes when anything that a report shows does."""
    return digest_of(
        [
            (r.key, r.digest, r.findings, r.methods)
            for own in owners
            for r in own.current()
            if r.kind != "report"
        ]
    )


def _dataset_name(root: Path) -> str:
    return str(read_json(root / "dataset_description.json").get("Name", ""))


def _claim(step: Step, page: Page) -> None:
    for path in sorted(path for path in step.staging.rglob("*") if path.is_file()):
        relative = path.relative_to(step.staging).as_posix()
        step.claim(relative, relative, None)
    for seen in page.undrawn:
        note("warning", seen, "No result is affected.")


@step_kind("report", "report", "report", version=1)
def subject_report(step: Step, owner: str, dataset: str, state: str) -> None:
    """From the derivatives alone."""
    _claim(step, write_subject_report(step.staging, Records(step.root, owner), dataset))


@step_kind("report", "report", "report", version=1)
def group_report(step: Step, owners: list[str], dataset: str, state: str) -> None:
    """From the derivatives alone."""
    _claim(
        step,
        write_group_report(
            step.staging,
            Records(step.root, GROUP),
            [Records(step.root, o) for o in owners],
            dataset,
        ),
    )


def run_subject_report(runner: Runner, *, wanted: bool = True) -> None:
    """Unless nothing that it shows has changed. One that is not wanted is removed once outdated."""
    records = Records(runner.root, runner.owner)
    if wanted:
        runner.run(subject_report, {}, runner.owner, _dataset_name(runner.root), _state([records]))
    elif any(old.settings["state"] != _state([records]) for old in records.of("report")):
        (runner.root / f"{runner.owner}.html").unlink(missing_ok=True)


def run_group_report(runner: Runner) -> None:
    """Likewise; and the methods text of the whole study."""
    group = Records(runner.root, GROUP)
    if not (cohort := group.of("cohort")):
        raise UserError(
            runner.root,
            "holds no group results",
            "Run the group level first.",
            ExitCode.MISSING_INPUT,
        )
    owners = cohort[0].metrics["subjects"]
    everyone = [*(Records(runner.root, owner) for owner in owners), group]
    runner.run(group_report, {}, owners, _dataset_name(runner.root), _state(everyone))
    write_citation(runner.root, everyone)


def write_citation(root: Path, owners: Sequence[Records]) -> None:
    """`logs/CITATION.md`, for the subjects of the latest run."""
    text = " ".join(methods_text(owners)).replace("<", "&lt;")
    write_text(
        root / "logs" / "CITATION.md",
        f"# Methods\n\nThis text says only what was run. You may copy it into a paper.\n\n{text}\n",
    )


def _rebuild(job: tuple[Path, str], threads: int) -> int:
    with Runner(*job, threads).locked() as runner:
        record_path(*job, "report").unlink(missing_ok=True)
        (run_group_report if runner.owner == GROUP else run_subject_report)(runner)
    return runner.exit_code


def rebuild_reports(root: Path, labels: Sequence[str], level: str, workers: Workers) -> int:
    """`--reports-only`. Returns the exit code."""
    if not (root / "dataset_description.json").exists() or not any(root.glob("sub-*/log")):
        raise UserError(
            root,
            "holds no results to report on",
            "Run the participant level first.",
            ExitCode.MISSING_INPUT,
        )
    if level == GROUP:
        with scratch_space(workers.resources.work_dir):
            return _rebuild((root, GROUP), workers.resources.cores)
    return max(
        workers.each(
            _rebuild,
            [(root, f"sub-{label}") for label in list_subjects(root, labels)],
            title="Reports",
        )
    )
