"""Structure-function coupling of every subject and session, and of the group."""

from fcsc_bids.bids.derivatives import AtlasChoice
from fcsc_bids.bids.records import GROUP
from fcsc_bids.features.coupling import tables as coupling
from fcsc_bids.features.coupling.figures import add_coupling
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.networks.coupling.analysis import CouplingSettings
from fcsc_bids.networks.coupling.study import LEVELS
from fcsc_bids.networks.statistics.measures import Measure
from fcsc_bids.pipeline.engine.declarations import OutputFolder, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.pipeline.group.cohort import Cohort
from fcsc_bids.pipeline.group.members import Member
from fcsc_bids.pipeline.group.scans import read_connectomes
from fcsc_bids.reports.page import Page


class CouplingTables(Result):
    """A group's coupling by region, by network and overall."""

    folder = OutputFolder("group/coupling")

    by_session: bool

    def measures(self) -> list[Measure]:
        """Read the measures that group statistics test."""
        ending = "_by_session.tsv" if self.by_session else ".tsv"
        return coupling.coupling_measures(
            {level: read_own_table(self.folder / f"{level}{ending}") for level in LEVELS}
        )


def _show(page: Page, tables: CouplingTables, group: Results) -> None:
    add_coupling(page, tables.folder)


@step("coupling", datatype=GROUP, title="coupling", figure=_show)
def group_coupling(
    out: Outputs, members: list[Member], choice: AtlasChoice, nulls: int, seed: int
) -> CouplingTables:
    """Write the group's coupling. Distances are between the regions' centroids in the template."""
    connectomes = read_connectomes(out.root, members, choice)
    found = coupling.analyse_coupling(connectomes, nulls=nulls, seed=seed, threads=out.threads)
    folder = out.folder(CouplingTables.folder)
    coupling.write_coupling(folder, found, connectomes, nulls=nulls, seed=seed)
    out.describe(coupling.describe_coupling(connectomes.sc_measure, nulls))
    return CouplingTables(by_session=bool(found.sessions))


def run_coupling(
    runner: Runner, cohort: Cohort, settings: CouplingSettings
) -> CouplingTables | None:
    """Run the step on the members that have both modalities, if any has."""
    members = [member for member in cohort.without_task_runs() if member.runs and member.tracts]
    if not (settings.wanted and members):
        return None
    return runner.run(group_coupling, {}, members, cohort.atlas, settings.nulls, settings.seed)
