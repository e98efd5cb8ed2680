"""Gradient tables. Directions are in world RAS everywhere but in a bvec file."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Grid
from fcsc_bids.geometry.transforms import rotation_of

B0_THRESHOLD = 50.0
_SHELL_GAP = 100.0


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

    def shells(self) -> Array:
        """For each volume, the mean b-value of its shell; 0 for b=0 volumes."""
        shells = np.zeros(len(self.bvalues))
        weighted = np.flatnonzero(~self.is_b0)
        ordered = weighted[np.argsort(self.bvalues[weighted])]
        breaks = np.flatnonzero(np.diff(self.bvalues[ordered]) > _SHELL_GAP) + 1
        for members in np.split(ordered, breaks) if len(ordered) else []:
            shells[members] = self.bvalues[members].mean()
        return shells

    def distinct_directions(self) -> int:
        """How many axes are sampled; those within 3 degrees of each other count once."""
        directions = self.directions[~self.is_b0]
        same = np.abs(directions @ directions.T) > np.cos(np.radians(3))
        return int((~np.tril(same, -1).any(axis=1)).sum())

    def rotated(self, rotations: Array) -> "Gradients":
        """Turn the directions by one (3, 3) matrix, or by one for each volume."""
        return Gradients(self.bvalues, (rotations @ self.directions[..., None])[..., 0])
