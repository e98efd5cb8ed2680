"""Maps of world points. `a_to_b` always takes points of space A to space B."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry import interpolation
from fcsc_bids.geometry.image import Grid, Image, apply_affine

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # ITK's world; the matrix is its own inverse


@dataclass(frozen=True, eq=False)
class Warp:
    """A dense map: a point goes to itself plus the (x, y, z, 3) displacement there, in RAS mm."""

    displacement: Image

    def __call__(self, points: Points) -> Points:
        """Points beyond the field's grid move as its nearest edge does."""
        field = np.require(self.displacement.data, np.float32, ["C", "W"])
        points = np.require(points, float, ["C", "W"])
        to_voxels = np.linalg.inv(self.displacement.affine)
        return points + interpolation.linear(field, to_voxels, points, True)

    @classmethod
    def from_targets(cls, grid: Grid, targets: Points) -> "Warp":
        """The warp that takes each voxel of `grid`, in C order, to its target."""
        shifts = (targets - grid.points()).reshape(*grid.shape, 3)
        return cls(Image(shifts.astype(np.float32), grid.affine))


Transform: TypeAlias = Affine | Warp


def map_points(points: Points, *transforms: Transform) -> Points:
    """Apply transforms in the order given."""
    for transform in transforms:
        points = (
            transform(points) if isinstance(transform, Warp) else apply_affine(transform, points)
        )
    return points


def invert_points(warp: Warp, targets: Points, *, iterations: int = 12) -> Points:
    """The points that a small deformation takes to `targets`, by damped fixed-point steps."""
    points = targets.copy()
    moving = np.arange(len(points))
    for _ in range(iterations):
        error = targets[moving] - warp(points[moving])
        points[moving] += 0.8 * error
        moving = moving[np.abs(error).max(axis=1) > 0.02]
    return points


def fit_affine(sources: Points, targets: Points) -> Affine:
    """The least-squares affine from one point set to another."""
    affine = np.eye(4)
    affine[:3] = np.linalg.lstsq(np.c_[sources, np.ones(len(sources))], targets, rcond=None)[0].T
    return affine


def translation(shift: Array) -> Affine:
    """A pure shift, in mm."""
    affine = np.eye(4)
    affine[:3, 3] = shift
    return affine


def rigid(parameters: Array, centre: Array) -> Affine:
    """A rigid affine from three shifts in mm, then radians about x, y and z through `centre`."""
    turn = np.eye(4)
    turn[:3, :3] = scipy.spatial.transform.Rotation.from_euler("xyz", parameters[3:6]).as_matrix()
    return translation(centre + parameters[:3]) @ turn @ translation(-centre)


def rotation_of(affine: Affine) -> Array:
    """The orthogonal factor of an affine's polar decomposition."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return left @ right


def rigid_parameters(affine: Affine, centre: Array) -> Array:
    """(6,) shifts in mm and rotations in radians about `centre`, as `rigid` takes them."""
    angles = scipy.spatial.transform.Rotation.from_matrix(rotation_of(affine)).as_euler("xyz")
    return np.r_[apply_affine(affine, centre) - centre, angles]


def framewise_displacement(parameters: Array, *, head_radius: float = 50.0) -> Array:
    """Movement since the volume before, in mm (Power 2012), from (volumes, 6) parameters."""
    steps = np.abs(np.diff(parameters, axis=0))
    return np.r_[np.nan, steps[:, :3].sum(axis=1) + head_radius * steps[:, 3:6].sum(axis=1)]


def is_plausible(affine: Affine) -> bool:
    """Whether an affine could take one human head to another: no mirror, collapse or blow-up."""
    if not np.isfinite(affine).all() or np.linalg.det(affine) <= 0:
        return False
    scales = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(scales.min() > 0.5 and scales.max() < 1.5)
