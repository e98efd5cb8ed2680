"""The order of the steps that follow a BOLD run's preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fcsc_bids.bids.derivatives import AtlasChoice
from fcsc_bids.bids.sources import Source
from fcsc_bids.features.connectivity.step import (
    FunctionalConnectivity,
    fixed_duration_matrix,
    functional_connectivity,
)
from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.features.voxel_maps.step import voxel_maps
from fcsc_bids.functional.denoising import DenoisingSettings
from fcsc_bids.functional.voxel_maps import MapSettings
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.participant.task import TaskContrast, copy_events, task_contrast
from fcsc_bids.preprocessing.bold import BoldSettings


@dataclass(frozen=True)
class FunctionalSettings:
    """The settings of every step on BOLD data."""

    preprocessing: BoldSettings = field(default_factory=BoldSettings)
    denoising: DenoisingSettings = field(default_factory=DenoisingSettings)
    maps: MapSettings = field(default_factory=MapSettings)
    contrast: str | None = None
    matrix_seconds: tuple[float, ...] = ()  # durations to make further matrices from
    seed: int = 0
    voxel_maps: bool = True


@dataclass(frozen=True)
class FunctionalResults:
    """What later steps may draw on."""

    bold: PreprocessedBold
    connectivity: list[FunctionalConnectivity]
    contrast: TaskContrast | None


def run_functional(
    runner: Runner,
    bold: PreprocessedBold,
    events_table: Source | None,
    atlases: Sequence[AtlasChoice],
    settings: FunctionalSettings,
    minimum_coverage: float,
) -> FunctionalResults:
    """Connectivity for each atlas, the voxelwise maps, and any task contrast."""
    entities, denoising = bold.entities, settings.denoising
    matrices = []
    lengths = {max(int(s / bold.repetition_time + 1e-6), 3) for s in settings.matrix_seconds}
    for atlas in atlases:
        named = entities | {"atlas": atlas.name}
        if made := runner.run(
            functional_connectivity, named, bold, atlas, denoising, minimum_coverage
        ):
            matrices.append(made)
            for volumes in sorted(lengths):
                described = named | {"desc": f"{volumes}volumes"}
                runner.run(fixed_duration_matrix, described, made, volumes, settings.seed)
    if matrices and settings.voxel_maps:
        runner.run(voxel_maps, entities, bold, denoising, settings.maps)
    events = runner.run(copy_events, entities, events_table, bold) if events_table else None
    contrast = None
    if events and settings.contrast and events.fits(settings.contrast):
        contrast = runner.run(task_contrast, entities, events, settings.contrast)
    return FunctionalResults(bold, matrices, contrast)
