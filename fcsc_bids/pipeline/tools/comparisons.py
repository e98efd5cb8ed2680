"""`fcsc compare`."""

from dataclasses import dataclass
from pathlib import Path

from fcsc_bids.errors import ExitCode, TooLittleDataError, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.connectome_folder import list_scans, read_regions
from fcsc_bids.pipeline.analyses import coupling, statistics
from fcsc_bids.pipeline.analyses.covariates import StatisticsSettings, read_models
from fcsc_bids.pipeline.tools.connectomes import read_connectomes
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.pipeline.tools.tables import Cleaning
from fcsc_bids.reports.statistics import add_statistics
from fcsc_bids.reports.tool_report import write_tool_report


@dataclass(frozen=True)
class CompareTool:
    """Writes what the app writes in `group/statistics/T`, and `report.html`."""

    folder: Path
    cleaning: Cleaning
    settings: StatisticsSettings
    seed: int

    def run(self, workspace: Workspace) -> None:
        """The design is checked before any series is read."""
        read_regions(self.folder)
        modalities = [list_scans(self.folder, kind) for kind in ("timeseries", "streamlines")]
        if not any(modalities):
            fault = "has no *timeseries.tsv and no *streamlines.tsv"
            raise UserError(self.folder, fault, "Add them.", ExitCode.MISSING_INPUT)
        models = read_models(self.folder, self.settings, modalities)
        (model,) = models.by_test.values()
        connectomes = read_connectomes(self.folder, self.cleaning)
        measures = statistics.connectome_measures(connectomes)
        methods = [self.cleaning.describe()] if connectomes.fc else []
        if connectomes.fc and connectomes.sc:
            try:
                found = coupling.analyse_coupling(
                    connectomes, nulls=0, seed=self.seed, threads=workspace.threads
                )
            except TooLittleDataError as error:
                note("warning", f"The folder {error.fault}.", "Coupling was not tested.")
            else:
                measures += coupling.coupling_measures(found.sessions or found.subjects)
                placed = connectomes.regions.centres is not None
                methods.append(
                    coupling.describe_coupling(connectomes.sc_measure, 0, with_distance=placed)
                )
        results = statistics.run_tests(
            model,
            measures,
            permutations=self.settings.permutations,
            seed=self.seed,
            threads=workspace.threads,
        )
        statistics.write_statistics(
            workspace.folder, model, results, connectomes.regions, models.left_out
        )
        methods.append(statistics.describe_statistics(model, results, connectomes.sc_measure))
        findings = workspace.portable_findings()
        write_tool_report(workspace.folder, "Group statistics", add_statistics, findings, methods)
