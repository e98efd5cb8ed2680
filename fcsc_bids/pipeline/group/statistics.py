"""`--design` and `--test` on the derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fcsc_bids.bids.derivatives import AtlasChoice
from fcsc_bids.bids.records import GROUP
from fcsc_bids.bids.sources import Entities
from fcsc_bids.findings import collecting, counted, note
from fcsc_bids.formats.participants import phenotype_files
from fcsc_bids.pipeline.analyses import statistics
from fcsc_bids.pipeline.analyses.connectomes import COUNTS
from fcsc_bids.pipeline.analyses.covariates import Models, StatisticsSettings, read_models
from fcsc_bids.pipeline.engine.declarations import OutputFolder, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.pipeline.group.cohort import Cohort
from fcsc_bids.pipeline.group.coupling import CouplingTables
from fcsc_bids.pipeline.group.members import Member
from fcsc_bids.pipeline.group.scans import list_scans, read_connectomes, scan_quality
from fcsc_bids.pipeline.group.summaries import Summaries
from fcsc_bids.reports.page import Page
from fcsc_bids.reports.statistics import add_statistics


@dataclass(frozen=True)
class StatisticsRequest:
    """`raw` is the dataset that holds `participants.tsv`; where it is affects no result."""

    raw: Path = field(compare=False)
    settings: StatisticsSettings
    seed: int = 0

    def models(self, members: Sequence[Member]) -> Models:
        """Raises `UserError` for a design that these members cannot carry."""
        quality = scan_quality(members)
        if "bold_mean_fd" in quality:
            quality["mean_fd"] = quality["bold_mean_fd"]
        return read_models(self.raw, self.settings, list_scans(members), quality)

    def for_test(self, text: str) -> "StatisticsRequest":
        """With that term alone, so that asking for another does not redo it."""
        return StatisticsRequest(self.raw, self.settings.only(text), self.seed)


class _TermFolder(OutputFolder):
    def relative(self, entities: Entities) -> str:
        """Named after the term, which is the step's `desc`."""
        return f"{super().relative({})}/{entities['desc']}"


class TermStatistics(Result):
    """The tests of one term."""

    folder = _TermFolder("group/statistics")


def _show(page: Page, tests: TermStatistics, group: Results) -> None:
    add_statistics(page, tests.folder)


@step("statistics", datatype=GROUP, title="statistics", figure=_show)
def term_statistics(
    out: Outputs,
    members: list[Member],
    choice: AtlasChoice,
    sources: list[Summaries | CouplingTables],
    request: StatisticsRequest,
    tables: list[Path],
) -> TermStatistics:
    """`tables` are the files that the covariates are read from."""
    models = request.models(members)
    (model,) = models.by_test.values()
    connectomes = read_connectomes(out.root, members, choice)
    if connectomes.sc_measure == COUNTS:
        note(
            "warning",
            "SC was tested as streamline counts, which also grow with the size of the brain and "
            "the number of voxels.",
            "Allow for those in the design, or run the participant level again for weights.",
        )
    regions = connectomes.regions
    measures = [edges.by_edge(regions.names) for edges in connectomes.edges(by_session=True)]
    measures += [measure for source in sources for measure in source.measures()]
    results = statistics.run_tests(
        model,
        measures,
        permutations=request.settings.permutations,
        seed=request.seed,
        threads=out.threads,
    )
    folder = out.folder(TermStatistics.folder)
    statistics.write_statistics(folder, model, results, regions, models.left_out)
    out.describe(statistics.describe_statistics(model, results, connectomes.sc_measure))
    return TermStatistics()


def describe_tests(cohort: Cohort, request: StatisticsRequest) -> list[str]:
    """For `--check-only`: each test, and who is not in it."""
    models = request.models(cohort.members)
    lines = [
        f"Test: {model.term} in {model.formula}, on "
        f"{counted(model.covariates['participant_id'].nunique(), 'subject')}"
        for model in models.by_test.values()
    ]
    for name, session, reason in models.left_out.fillna("").to_numpy():
        lines.append(f"Left out of the tests: {f'{name} {session}'.strip()}. {reason}")
    return lines


def run_statistics(
    runner: Runner,
    cohort: Cohort,
    sources: Sequence[Summaries | CouplingTables | None],
    request: StatisticsRequest,
    place: Callable[[str, StatisticsRequest], str] = lambda folder, request: folder,
) -> None:
    """Run a step for each term, on the edges and on those of the `sources` that could be made.

    `place` returns the folder for a test, given the one that is named after its term.
    """
    members, made = cohort.without_task_runs(), [source for source in sources if source]
    tables = phenotype_files(request.raw, (member.name for member in members), with_sidecars=True)
    with collecting():  # each step reports on its own model
        models = request.models(members)
    for text, model in models.by_test.items():
        chosen = request.for_test(text)
        entities = {"desc": place(statistics.term_folder(text, model), chosen)}
        runner.run(term_statistics, entities, members, cohort.atlas, made, chosen, tables)
