"""Gradient tables. Directions are in world RAS everywhere but in a bvec file."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Grid
from fcsc_bids.geometry.transforms import rotation_of
from fcsc_bids.settings import Setting

B0 = Setting(50.0, 0, 500, metavar="B", help="volumes up to this b-value count as b=0")
B0_THRESHOLD = B0.default
LEAST_WEIGHTED_VOLUMES = 6
_SHELL_GAP = 100.0
_SHELL_WIDTH, _SHELL_WIDTH_SHARE = 200.0, 0.15  # a shell's b-values span at most the larger
_MOST_SHELLS = 8


def bvec_to_world(grid: Grid) -> Array:
    """The matrix from a bvec's components to world RAS; its transpose goes back.

    BIDS gives them along the voxel axes, the first negated when the affine's determinant is
    positive.
    """
    axes = np.eye(4)
    axes[:3, :3] = grid.axes
    return rotation_of(axes) @ np.diag([-1.0 if np.linalg.det(grid.axes) > 0 else 1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Gradients:
    """b-values in s/mm2, and (volumes, 3) unit directions that are zero for b=0 volumes."""

    bvalues: Array
    directions: Array

    @property
    def is_b0(self) -> Mask:
        """The volumes without diffusion weighting."""
        return np.count_nonzero(self.directions, axis=1) == 0

    def __getitem__(self, volumes: Array) -> "Gradients":
        return Gradients(self.bvalues[volumes], self.directions[volumes])

    def _clusters(self) -> list[Array]:
        """The weighted volumes by rising b-value, split wherever that jumps."""
        weighted = np.flatnonzero(~self.is_b0)
        ordered = weighted[np.argsort(self.bvalues[weighted], kind="stable")]
        breaks = np.flatnonzero(np.diff(self.bvalues[ordered]) > _SHELL_GAP) + 1
        return np.split(ordered, breaks) if len(ordered) else []

    def _is_shell(self, volumes: Array) -> bool:
        bvalues = self.bvalues[volumes]
        return bool(np.ptp(bvalues) <= max(_SHELL_WIDTH, _SHELL_WIDTH_SHARE * bvalues.mean()))

    @property
    def has_shells(self) -> bool:
        """False where b-values are spread over a range, or lie on a grid as in DSI."""
        clusters = self._clusters()
        return len(clusters) <= _MOST_SHELLS and all(map(self._is_shell, clusters))

    def shells(self) -> Array:
        """Return each volume's shell as its mean b-value; 0 for b=0 volumes.

        B-values that are spread over a range are cut into bands no wider than a shell.
        """
        shells = np.zeros(len(self.bvalues))
        for cluster in self._clusters():
            bvalues = self.bvalues[cluster]
            count = 1 if self._is_shell(cluster) else int(np.ceil(np.ptp(bvalues) / _SHELL_WIDTH))
            bands = np.digitize(bvalues, np.linspace(bvalues[0], bvalues[-1], count + 1)[1:-1])
            for band in np.unique(bands):
                shells[cluster[bands == band]] = bvalues[bands == band].mean()
        return shells

    def describe_shells(self) -> str:
        """Name the shells to the nearest 50: "1000, 2500", or "200 to 3000, without shells"."""
        values = (self.shells() if self.has_shells else self.bvalues)[~self.is_b0]
        values = np.unique(np.round(values / 50) * 50)
        if self.has_shells:
            return ", ".join(f"{value:g}" for value in values)
        return f"{values[0]:g} to {values[-1]:g}, without shells"

    def distinct_directions(self, *, within_deg: float = 3.0) -> int:
        """How many axes are sampled; one that is that near an axis already counted is a repeat."""
        directions = self.directions[~self.is_b0]
        same = np.abs(directions @ directions.T) > np.cos(np.radians(within_deg))
        counted = np.zeros(len(directions), dtype=bool)
        for volume, near in enumerate(same):
            counted[volume] = not counted[near].any()
        return int(counted.sum())

    def rotated(self, rotations: Array) -> "Gradients":
        """Turn the directions by one (3, 3) matrix, or by one for each volume."""
        return Gradients(self.bvalues, (rotations @ self.directions[..., None])[..., 0])
