"""`fcsc coupling`."""

from dataclasses import dataclass
from pathlib import Path

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.connectome_folder import list_scans, read_regions
from fcsc_bids.pipeline.analyses import coupling
from fcsc_bids.pipeline.tools.connectomes import read_connectomes
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.pipeline.tools.tables import Cleaning
from fcsc_bids.reports.coupling import add_coupling
from fcsc_bids.reports.tool_report import write_tool_report


@dataclass(frozen=True)
class CouplingTool:
    """Writes what the app writes in `group/coupling`, and `report.html`."""

    folder: Path
    cleaning: Cleaning
    nulls: int
    seed: int

    def run(self, workspace: Workspace) -> None:
        """Write the tables of coupling for the folder's subjects, and their report."""
        read_regions(self.folder)
        for kind in ("timeseries", "streamlines"):
            if not list_scans(self.folder, kind):
                remedy = "Coupling needs each subject's series and streamline counts."
                raise UserError(self.folder, f"has no *{kind}.tsv", remedy, ExitCode.MISSING_INPUT)
        connectomes = read_connectomes(self.folder, self.cleaning)
        if not (placed := connectomes.regions.centres is not None):
            done = (
                "The nulls keep neither distance nor symmetry, and there is no distance baseline."
            )
            note("warning", "There are no x, y and z columns.", done, self.folder / "regions.tsv")
        result = coupling.analyse_coupling(
            connectomes, nulls=self.nulls, seed=self.seed, threads=workspace.threads
        )
        coupling.write_coupling(
            workspace.folder, result, connectomes, nulls=self.nulls, seed=self.seed
        )
        method = coupling.describe_coupling(
            connectomes.sc_measure, self.nulls, with_distance=placed
        )
        write_tool_report(
            workspace.folder,
            "Structure-function coupling",
            add_coupling,
            workspace.portable_findings(),
            [self.cleaning.describe(), method],
        )
