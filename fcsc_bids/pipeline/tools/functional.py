"""`fcsc reho`, `rsfc`, `netcorr`, `ica`, `roimaker` and `match`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.anatomy.regions import inflate
from fcsc_bids.arrays import Array
from fcsc_bids.bids import acquisition
from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import DataError, ExitCode, UserError
from fcsc_bids.findings import listed, note
from fcsc_bids.formats import images
from fcsc_bids.formats.images import read_mask_on
from fcsc_bids.formats.label_images import read_networks
from fcsc_bids.formats.region_tables import read_reference_networks
from fcsc_bids.formats.regressors import read_censor, read_regressors
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.functional import connectivity, local_measures
from fcsc_bids.functional.alff import AlffEstimator
from fcsc_bids.functional.cluster_size import (
    Smoothness,
    estimate_smoothness,
    simulated_cluster_size,
)
from fcsc_bids.functional.components import Limits, match_maps, spatial_ica
from fcsc_bids.functional.denoising import MINIMUM_DEGREES_OF_FREEDOM
from fcsc_bids.functional.roi_maker import make_rois
from fcsc_bids.functional.voxel_maps import despike_and_smooth
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.resources.atlases import yeo_networks
from fcsc_bids.threads import chunks


def _read_series(series: Path, mask_file: Path | None) -> tuple[Array, Image]:
    """(voxels, volumes) and their mask, without the voxels that never change."""
    header = images.read_header(series)
    images.check_dimensions(series, header, 4)
    mask = read_mask_on(mask_file, header.grid, series)
    values = images.read_masked(series, mask, time_series=True)
    if not (varies := np.ptp(values, axis=1) > 0).any():
        raise UserError(
            series, "is constant in every voxel that is used", "Check the series and the mask."
        )
    if mask_file and not varies.all():
        note(
            "warning",
            f"{(~varies).sum()} voxels of the mask are constant.",
            "They were left out.",
            series,
        )
    return values[varies], unmask(varies, mask)


def _as_volumes(image: Image) -> Image:
    return image.like(image.data.reshape(*image.grid.shape, -1))


@dataclass(frozen=True)
class Reho:
    """Writes `reho` and `chi_square`; with ROIs, `reho.tsv` too."""

    series: Path
    mask: Path
    radii: tuple[float, float, float]
    rois: Path | None

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        values, mask = _read_series(self.series, self.mask)
        measures = local_measures.reho(
            values, local_measures.neighbourhoods(mask, self.radii), threads=workspace.threads
        )
        for name, measure in zip(("reho", "chi_square"), measures, strict=True):
            workspace.image(name, unmask(measure, mask))
        for network in read_networks((self.rois,), mask.grid, self.series) if self.rois else ():
            groups = connectivity.region_groups(network.labels.data[mask.data], len(network.names))
            reho, chi_square = local_measures.reho(values, groups, threads=workspace.threads)
            write_table(
                workspace.folder / network.folder / "reho.tsv",
                pd.DataFrame({"Node": network.names, "reho": reho, "chi_square": chi_square}),
            )


@dataclass(frozen=True)
class Rsfc:
    """Writes `alff falff rsfa frsfa`, their scaled forms, and the series `filtered` to the band."""

    series: Path
    mask: Path
    band: tuple[float, float]
    repetition_time: float | None
    regressors: Path | None = None
    columns: tuple[str, ...] = ()
    censor: Path | None = None
    despike: bool = False
    smoothing_mm: float = 0.0

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        if self.columns and not self.regressors:
            raise UserError("--columns", "needs --regressors", "Give that table.", ExitCode.USAGE)
        header, source = (
            images.read_header(self.series),
            Source(self.series.parent, self.series.name),
        )
        images.check_dimensions(self.series, header, 4)
        volumes = header.volumes
        nuisance = (
            read_regressors(self.regressors, volumes, self.columns) if self.regressors else None
        )
        kept = read_censor(self.censor, volumes) if self.censor else np.ones(volumes, dtype=bool)
        values, mask = _read_series(self.series, self.mask)
        seconds = workspace.figures["RepetitionTime"] = (
            self.repetition_time or acquisition.repetition_time(source, header)
        )
        estimator = AlffEstimator(
            volumes, repetition_time=seconds, band=self.band, kept=kept, nuisance=nuisance
        )
        freedom = workspace.figures["DegreesOfFreedom"] = estimator.degrees_of_freedom
        if freedom < max(MINIMUM_DEGREES_OF_FREEDOM, volumes / 4):
            seen = f"{volumes} volumes leave only {freedom} degrees of freedom."
            note("warning", seen, "The maps were made, but are noisy.")
        despike_and_smooth(
            values,
            mask,
            kept,
            despike=self.despike,
            smoothing_mm=self.smoothing_mm,
            threads=workspace.threads,
        )
        maps = estimator.maps(values)
        maps["alff_sum"] = estimator.summed_amplitudes(maps["alff"])
        for name, measure in maps.items():
            workspace.image(name, unmask(measure, mask))
        for part in chunks(len(values), 4096):
            values[part] = estimator.band_passed(values[part])
        images.write_masked(
            workspace.folder / "filtered.nii.gz",
            values,
            mask,
            repetition_time=seconds,
            code=workspace.code_of(mask.grid),
        )


@dataclass(frozen=True)
class Netcorr:
    """Writes the matrices `pearson`, `fisherz` and `partial`, and the ROIs' `timeseries`."""

    series: Path
    mask: Path | None
    rois: tuple[Path, ...]

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        values, mask = _read_series(self.series, self.mask)
        for network in read_networks(self.rois, mask.grid, self.series):
            series = connectivity.regional_means(
                values, network.labels.data[mask.data], len(network.names)
            )
            folder = workspace.folder / network.folder
            if not (measured := connectivity.measured_regions(series)).all():
                note(
                    "warning",
                    "These ROIs hold no signal: "
                    f"{listed(np.array(network.names)[~measured].tolist())}.",
                    "They are n/a.",
                )
            if shrink := connectivity.needs_shrinkage(len(series) - 1, int(measured.sum())):
                note(
                    "warning",
                    f"{len(series)} volumes are few for {measured.sum()} ROIs.",
                    "Partial correlations come from the Ledoit-Wolf covariance.",
                )
            pearson = connectivity.pearson(series)
            matrices = {
                "pearson": pearson,
                "fisherz": connectivity.fisher_z(pearson),
                "partial": connectivity.partial_correlation(series, shrink=shrink),
            }
            for name, matrix in matrices.items():
                write_table(folder / f"{name}.tsv", matrix_table(matrix, network.names))
            write_table(folder / "timeseries.tsv", pd.DataFrame(series, columns=network.names))


@dataclass(frozen=True)
class Ica:
    """Writes the z-maps `components`, and their `timeseries`."""

    series: Path
    mask: Path
    components: int
    smoothing_mm: float
    seed: int

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        values, mask = _read_series(self.series, self.mask)
        if self.smoothing_mm:
            smooth_in_place(values, mask, self.smoothing_mm, threads=workspace.threads)
        maps, courses = spatial_ica(values, self.components, seed=self.seed)
        workspace.image("components", unmask(maps, mask))
        write_table(
            workspace.folder / "timeseries.tsv", pd.DataFrame(courses).add_prefix("component_")
        )


@dataclass(frozen=True)
class ChanceClusters:
    """The level of a cluster size from simulation, if one is wanted, and the noise to simulate."""

    alpha: float | None
    noise: Path | None
    fwhm_mm: float | None
    seed: int

    def least_voxels(self, mask: Image, threshold: float, statistic: Path) -> int:
        """The least size of a cluster that is kept; 0 with no `alpha`."""
        if (self.noise is not None) + (self.fwhm_mm is not None) != (self.alpha is not None):
            fault, remedy = "goes with one of --noise and --fwhm", "Give it with exactly one."
            raise UserError("--cluster-alpha", fault, remedy, ExitCode.USAGE)
        if self.alpha is None:
            return 0
        smoothness = Smoothness.gaussian(self.fwhm_mm or 0.0)
        if self.noise:
            values, varying = _read_series(self.noise, None)
            images.check_same_grid(self.noise, varying.grid, mask.grid, statistic.name)
            try:
                smoothness = estimate_smoothness(
                    values[mask.data[varying.data]], mask.like(mask.data & varying.data)
                )
            except DataError as error:
                raise UserError(self.noise, error.fault, error.remedy) from error
        return simulated_cluster_size(
            mask, smoothness, threshold=threshold, alpha=self.alpha, seed=self.seed
        )


@dataclass(frozen=True)
class RoiMaker:
    """Writes `rois` and `rois_inflated`, with a volume for each of the map's."""

    statistic: Path
    mask: Path | None
    threshold: float
    minimum_voxels: int
    layers: int
    white_matter: Path | None
    white_threshold: float
    trim: bool
    reference: Path | None
    chance: ChanceClusters

    def run(self, workspace: Workspace) -> None:
        """Label each map's clusters, grow them, and write both images."""
        maps = _as_volumes(images.read_image(self.statistic))
        mask, count = read_mask_on(self.mask, maps.grid, self.statistic), maps.data.shape[3]
        if self.trim and not self.white_matter:
            raise UserError("--trim-wm", "needs --wm", "Give a white-matter image.", ExitCode.USAGE)
        white = images.read_image(self.white_matter, 3) if self.white_matter else None
        reference = (
            _as_volumes(images.read_labels(self.reference, None)) if self.reference else None
        )
        for path, image in ((self.white_matter, white), (self.reference, reference)):
            if path and image:
                images.check_same_grid(path, image.grid, maps.grid, self.statistic.name)
        if reference and reference.data.shape[3] not in (1, count):
            raise UserError(
                str(self.reference),
                f"has {reference.data.shape[3]} volumes for {count} maps",
                "Give one, or one for each.",
            )
        simulated = self.chance.least_voxels(mask, self.threshold, self.statistic)
        workspace.figures["MinimumVoxels"] = least = max(self.minimum_voxels, simulated)
        if simulated:
            print(f"Simulated noise sets the least cluster size at {simulated} voxels.")
        stop, rois = white.data > self.white_threshold if white else None, []
        for index in range(count):
            labels = reference.volume(index % reference.data.shape[3]) if reference else None
            trim = stop if self.trim else None
            rois.append(
                make_rois(
                    maps.volume(index),
                    mask.data,
                    threshold=self.threshold,
                    minimum_voxels=least,
                    trim=trim,
                    reference=labels,
                )
            )
            if not rois[-1].data.any():
                note(
                    "warning",
                    f"Map {index + 1} has no cluster of {least} voxels over {self.threshold:g}.",
                    "It has no ROI.",
                )
        grown = [inflate(own, self.layers, within=mask.data, white_matter=stop) for own in rois]
        for name, volumes in (("rois", rois), ("rois_inflated", grown)):
            workspace.image(
                name,
                mask.like(
                    np.stack([own.data for own in volumes], axis=3)
                    if count > 1
                    else volumes[0].data
                ),
            )


@dataclass(frozen=True)
class Match:
    """Writes `matches.tsv`, and `matched`: for each reference in turn, its map."""

    maps: Path
    reference: str
    mask: Path | None
    limits: Limits
    reference_limits: Limits

    def _references(self, maps: Image) -> tuple[tuple[str, ...], Image]:
        if self.reference.lower() in ("yeo7", "yeo-7"):
            names, networks = yeo_networks()
            return names, resample(networks, maps.grid)
        names, references = read_reference_networks(Path(self.reference))
        images.check_same_grid(Path(self.reference), references.grid, maps.grid, self.maps.name)
        return names, references

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        maps = _as_volumes(images.read_image(self.maps))
        names, references = self._references(maps)
        used = read_mask_on(self.mask, maps.grid, self.maps).data & (
            bool(self.mask) | maps.data.any(axis=3)
        )
        if not (maps.data[used].any() and references.data[used].any()):
            raise UserError(
                self.maps, "shares no voxel with the reference", "Bring both into one space."
            )
        matches = match_maps(
            self.limits(maps.data[used]), self.reference_limits(references.data[used])
        )
        write_table(
            workspace.folder / "matches.tsv",
            matches.assign(name=np.take(names, matches["reference"])),
        )
        ordered = np.zeros(references.data.shape, dtype=np.float32)
        ordered[..., matches["reference"]] = maps.data[..., matches["map"]]
        workspace.image("matched", maps.like(ordered))
