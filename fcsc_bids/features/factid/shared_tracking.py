"""One pass of each tracker, for all of a series' atlases and networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Matrix
from fcsc_bids.bids.derivatives import AtlasChoice, published_atlas
from fcsc_bids.diffusion.tensor import SCALARS
from fcsc_bids.features.factid.fibres import Fibres
from fcsc_bids.formats.images import read_labels
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.pipeline.participant.parcellation import labels_on_grid
from fcsc_bids.tracking.connectome import Connectome, Targets, connectomes, in_one_pass
from fcsc_bids.tracking.paths import Tracking


@dataclass(frozen=True)
class SharedTracking:
    """The tracking that a series' steps share. The first step that asks for a pass pays for it.

    A voxel's streamlines do not depend on what else is tracked, so neither does a step's record.
    """

    fibres: Fibres = field(compare=False)
    atlases: Sequence[AtlasChoice] = field(compare=False)
    networks: Mapping[str, tuple[Path, int]] = field(compare=False)  # labels, and their number
    minimum_fraction: float = field(compare=False)
    threads: int = field(compare=False)

    @cached_property
    def atlas_labels(self) -> dict[str, tuple[Image, Targets]]:
        """Each atlas's regions on the diffusion grid, before and after growth, by its name."""
        placed = {}
        for choice in self.atlases:
            atlas = published_atlas(self.fibres.dwi.root, choice.name)
            labels = labels_on_grid(atlas, self.fibres.anatomy, self.fibres.mask.grid)
            placed[choice.name] = labels, self.fibres.targets(labels, len(atlas))
        return placed

    @cached_property
    def network_targets(self) -> dict[str, Targets]:
        """Each network's ROIs on the diffusion grid, grown to the white matter, by its name."""
        grid = self.fibres.mask.grid
        return {
            name: self.fibres.targets(resample(read_labels(path), grid, order=0), count)
            for name, (path, count) in self.networks.items()
        }

    @cached_property
    def _deterministic(self) -> Tracking:
        tracking = self.fibres.tracker().track("det")
        return tracking.remembered() if len(self.atlases) > 1 else tracking

    @cached_property
    def _probabilistic(self) -> tuple[dict[str, Connectome], dict[str, Matrix]]:
        atlases = [targets for _, targets in self.atlas_labels.values()]
        seeded = None if self.networks else np.any([own.labels.data for own in atlases], axis=0)
        networks, probabilities = in_one_pass(
            self.fibres.tracker().track("prob", seed_region=seeded),
            list(self.network_targets.values()),
            atlases,
            self.fibres.maps(*SCALARS),
            minimum_fraction=self.minimum_fraction,
            threads=self.threads,
        )
        return (
            dict(zip(self.networks, networks, strict=True)),
            dict(zip(self.atlas_labels, probabilities, strict=True)),
        )

    def atlas_connectome(self, name: str) -> Connectome:
        """Return the deterministic pass-through connectome of one atlas."""
        targets, maps = self.atlas_labels[name][1], self.fibres.maps(*SCALARS)
        return connectomes(self._deterministic, [targets], maps, threads=self.threads)[0]

    def atlas_probability(self, name: str) -> Matrix:
        """Return the (regions, regions) connection probabilities of one atlas."""
        return self._probabilistic[1][name]

    def network_connectome(self, name: str) -> Connectome:
        """Return the probabilistic connectome among one network's ROIs."""
        return self._probabilistic[0][name]
