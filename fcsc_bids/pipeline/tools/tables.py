"""`fcsc awfc`, `fcsc coactivation` and `fcsc simulate-awfc`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.errors import ExitCode, TooLittleDataError, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.atlas_choice import load_atlases
from fcsc_bids.formats.connectome_folder import list_scans, read_regions, read_subjects
from fcsc_bids.formats.tables import write_table
from fcsc_bids.functional.confounds import cosine_basis
from fcsc_bids.functional.connectivity import join_runs, pearson
from fcsc_bids.networks.awfc.analysis import PAPER, AnalysisSettings, analyse, make_subject
from fcsc_bids.networks.awfc.distance import log_scaled
from fcsc_bids.networks.awfc.model import cluster_group
from fcsc_bids.networks.awfc.subject import Structure, Subject, clean_series
from fcsc_bids.networks.coactivation.fusion import FusionSettings
from fcsc_bids.networks.coactivation.regions import Regions, grid_regions, regions_from_centres
from fcsc_bids.networks.pooling import MeanCorrelation
from fcsc_bids.pipeline.analyses.awfc import describe_awfc, distances_between, write_awfc
from fcsc_bids.pipeline.analyses.coactivation import run_fusion
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.reports.awfc import add_awfc
from fcsc_bids.reports.coactivation import add_coactivation
from fcsc_bids.reports.tool_report import write_tool_report
from fcsc_bids.resources.atlases import yeo_shares
from fcsc_bids.simulation import awfc_model

_ONLY_CENTROIDS = "The regions are known only by their centroids."


@dataclass(frozen=True)
class Cleaning:
    """What is removed from regional series that come as tables."""

    repetition_time: float | None
    high_pass_hz: float
    global_signal: bool

    def __call__(self, series: Array) -> Array:
        """One run."""
        if self.repetition_time is None:
            raise UserError(
                "--tr",
                "is needed with a folder of series",
                "Give the repetition time.",
                ExitCode.USAGE,
            )
        drifts = cosine_basis(len(series), self.repetition_time, self.high_pass_hz)
        return clean_series(series, drifts, global_signal=self.global_signal)

    def describe(self) -> str:
        """For the methods text."""
        removed = ["the mean over regions"] if self.global_signal else []
        if self.high_pass_hz > 0:
            removed.append(f"frequencies under {self.high_pass_hz:g} Hz")
        return (
            f"Regression removed {' and '.join(removed)} from the regional series."
            if removed
            else ""
        )


def read_group(
    folder: Path, cleaning: Cleaning, settings: AnalysisSettings
) -> tuple[pd.DataFrame, dict[str, Subject], pd.DataFrame]:
    """The regions, the subjects with both series and counts, and why the others are out.

    If nobody has counts, series alone will do.
    """
    regions, subjects, left_out = read_regions(folder), {}, []
    distances = distances_between(regions)
    if not (wired := bool(list_scans(folder, "streamlines"))):
        unweighted = "The networks are not weighted by anatomy."
        note("warning", "No subject has a *streamlines.tsv.", unweighted, folder)
    elif distances is None:
        note(
            "warning",
            "There are no x, y and z columns.",
            "The verdict cannot tell the tracts from mere distance.",
            folder / "regions.tsv",
        )
    for tables in read_subjects(folder, list(regions["name"])):
        if not tables.runs or (wired and tables.counts is None):
            lacking = "streamlines" if tables.runs else "timeseries"
            left_out.append((tables.name, f"It has no *{lacking}.tsv."))
            continue
        try:
            runs = [cleaning(run) for run in tables.runs]
            structure = None if tables.counts is None else Structure(tables.counts)
            subjects[tables.name] = make_subject(runs, structure, distances, settings)
        except TooLittleDataError as error:
            left_out.append((tables.name, f"It {error.fault}. {error.remedy}"))
    if not subjects:
        raise UserError(
            folder,
            f"has no subject that can be used ({': '.join(left_out[0])})",
            "Give each one series and counts.",
            ExitCode.MISSING_INPUT,
        )
    for name, reason in left_out:
        note("warning", reason, "The subject was left out.", folder / name)
    return regions, subjects, pd.DataFrame(left_out, columns=["participant_id", "reason"])


@dataclass(frozen=True)
class Awfc:
    """Writes what the app writes in `group/awfc`, and `report.html`."""

    folder: Path
    cleaning: Cleaning
    settings: AnalysisSettings

    def run(self, workspace: Workspace) -> None:
        """Find the folder's networks, and write their tables and report."""
        regions, subjects, left_out = read_group(self.folder, self.cleaning, self.settings)
        analysis = analyse(
            list(subjects.values()),
            distances_between(regions),
            self.settings,
            threads=workspace.threads,
        )
        shares = None
        if "x" in regions:
            shares = yeo_shares(regions_from_centres(regions).atlas.labels, len(regions))
            note(
                "info", _ONLY_CENTROIDS, "Networks' Yeo names and overlaps rest on guessed borders."
            )
        write_awfc(
            workspace.folder, analysis, list(subjects), regions, shares, self.settings, "count"
        )
        write_table(workspace.folder / "left_out.tsv", left_out)
        methods = [self.cleaning.describe(), describe_awfc(analysis, self.settings, "count")]
        write_tool_report(
            workspace.folder,
            "Anatomically weighted networks",
            add_awfc,
            workspace.portable_findings(),
            methods,
        )


@dataclass(frozen=True)
class Fusion:
    """Writes what the app writes in `group/coactivation`, and `report.html`."""

    folder: Path | None
    cleaning: Cleaning
    foci: Path
    space: str | None
    atlas: str | None
    settings: FusionSettings

    def _regions(self) -> Regions:
        table = read_regions(self.folder) if self.folder else None
        if self.atlas:
            (atlas,) = load_atlases([self.atlas])
            if table is not None and atlas.names != list(table["name"]):
                raise UserError(
                    self.atlas,
                    "does not have the regions of regions.tsv, in their order",
                    "Give the atlas that the series came from.",
                )
            return Regions(atlas)
        if table is None:
            return grid_regions()
        if "x" not in table or len(table) < 3:
            raise UserError(
                f"{self.folder}/regions.tsv",
                "has no x, y and z to place foci by",
                "Add them in MNI mm, or give --atlas.",
            )
        guessed = "Foci, maps and Yeo's names rest on guessed borders; --atlas gives the true ones."
        note("info", _ONLY_CENTROIDS, guessed)
        return regions_from_centres(table)

    def _sources(self, folder: Path, names: list[str]) -> tuple[Matrix | None, Matrix | None]:
        rest, structure, wired = MeanCorrelation(len(names)), np.zeros(()), 0
        for tables in read_subjects(folder, names, with_counts=self.settings.sc_weight > 0):
            if tables.runs:
                rest.add(pearson(join_runs([self.cleaning(run) for run in tables.runs])))
            else:
                note(
                    "warning",
                    "It has no *timeseries.tsv.",
                    "It adds nothing to the rest matrix.",
                    folder / tables.name,
                )
            if tables.counts is not None:
                structure = structure + np.nan_to_num(log_scaled(tables.counts))
                wired = wired + 1
        if not rest.subjects or (self.settings.sc_weight and not wired):
            raise UserError(
                folder,
                f"has no *{'streamlines' if rest.subjects else 'timeseries'}.tsv",
                "Add them.",
                ExitCode.MISSING_INPUT,
            )
        return rest.result(), structure / wired if wired else None

    def run(self, workspace: Workspace) -> None:
        """Cluster the regions by each source and their products, and write tables and report."""
        regions = self._regions()
        sources = self._sources(self.folder, regions.atlas.names) if self.folder else (None, None)
        _, methods = run_fusion(
            workspace.folder, self.foci, self.space, regions, *sources, self.settings
        )
        write_tool_report(
            workspace.folder,
            "Rest and co-activation",
            add_coactivation,
            workspace.portable_findings(),
            [self.cleaning.describe(), methods] if self.folder else [methods],
        )


@dataclass(frozen=True)
class AwfcSimulation:
    """Writes `accuracy.tsv`. With a folder, the model is first fitted to that cohort."""

    sets: int
    folder: Path | None
    cleaning: Cleaning
    seed: int

    def run(self, workspace: Workspace) -> None:
        """Calibrate on level 1, then run all three."""
        models = awfc_model.FITTED
        settings = AnalysisSettings(structure=PAPER.structure, maximum_lag=PAPER.maximum_lag)
        if self.folder:
            subjects = list(read_group(self.folder, self.cleaning, settings)[1].values())
            labels = cluster_group(
                subjects, awfc_model.ATTENUATION, settings.clustering, threads=workspace.threads
            ).subject_labels
            models = awfc_model.fit_pair_models(subjects, labels)
        scale = awfc_model.calibrate(models, min(self.sets, 1000), self.seed)
        table = awfc_model.simulate(models, scale, self.sets, self.seed)
        workspace.figures |= {"Within": models[0], "Between": models[1], "VarianceScale": scale}
        write_table(workspace.folder / "accuracy.tsv", table)
        print(table.round(2).to_string(index=False))
