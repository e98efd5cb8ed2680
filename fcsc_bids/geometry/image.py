"""An array with its place in the world, and the grids that arrays lie on."""

from dataclasses import dataclass
from itertools import product

import nibabel as nib
import numpy as np

from fcsc_bids.arrays import Affine, Array, Mask, Points
from fcsc_bids.geometry.interpolation import map_affine, voxel_points


def apply_affine(affine: Affine, points: Points) -> Points:
    """Map (..., 3) points."""
    rows = np.require(np.reshape(points, (-1, 3)), float, ["C", "W"])
    return map_affine(np.array(affine, dtype=float, order="C"), rows).reshape(np.shape(points))


@dataclass(frozen=True, eq=False)
class Grid:
    """A voxel lattice. `affine` maps voxel indices to world RAS millimetres."""

    shape: tuple[int, ...]
    affine: Affine

    @property
    def spacing(self) -> Array:
        """Voxel size in mm along each array axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> Array:
        """Unit world directions of the array axes, as columns."""
        return self.affine[:3, :3] / self.spacing

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel, in cubic millimetres."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def ras_spacing(self) -> Array:
        """Voxel size along the array axes nearest to world x, y and z."""
        return self.spacing[np.argsort(nib.orientations.io_orientation(self.affine)[:, 0])]

    def points(self, mask: Mask | None = None) -> Points:
        """World positions of the voxels (of `mask`), in C order."""
        chosen = np.ones(self.shape, dtype=bool) if mask is None else mask
        affine = np.array(self.affine, dtype=float, order="C")
        return voxel_points(affine, np.require(chosen, bool, ["C", "W"]))

    def corners(self) -> Points:
        """World positions of the eight corner voxels."""
        return apply_affine(self.affine, np.array(list(product(*[(0, n - 1) for n in self.shape]))))

    def to_voxels(self, points: Points) -> Array:
        """Continuous voxel indices of world points."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def contains(self, points: Points) -> Mask:
        """Which points lie within the field of view."""
        x, y, z = self.to_voxels(points).T + 0.5
        rows, columns, depth = self.shape
        return (x >= 0) & (x < rows) & (y >= 0) & (y < columns) & (z >= 0) & (z < depth)

    def matches(self, other: "Grid") -> bool:
        """Whether two grids are the same lattice, to a hundredth of a millimetre."""
        return self.shape == other.shape and np.allclose(self.corners(), other.corners(), atol=0.01)


def grid_around(points: Points, spacing: float | Array, *, margin: float = 0.0) -> Grid:
    """The smallest upright RAS grid that holds `points` and `margin` mm more."""
    step = np.broadcast_to(np.asarray(spacing, dtype=float), 3)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    affine = np.diag([*step, 1.0])
    affine[:3, 3] = low
    shape = tuple(int(n) + 1 for n in np.ceil((high - low) / step - 1e-6))
    # NIfTI keeps 32-bit geometry: round now, so that a grid read back is the same grid.
    return Grid(shape, affine.astype(np.float32).astype(float))


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D volume, or volumes along a fourth axis, with its voxel-to-world affine."""

    data: Array
    affine: Affine

    @property
    def grid(self) -> Grid:
        """The lattice of the first three axes."""
        return Grid(self.data.shape[:3], self.affine)

    def like(self, data: Array) -> "Image":
        """Other values on the same grid."""
        return Image(data, self.affine)

    def volume(self, index: int) -> "Image":
        """One volume of a series."""
        return self.like(self.data[..., index])

    def support(self) -> Points:
        """World positions of the non-zero voxels."""
        return self.grid.points(self.data != 0)


def unmask(values: Array, mask: Image) -> Image:
    """Put (voxels, ...) values back into their mask, with zeros around them."""
    data = np.zeros(mask.data.shape + values.shape[1:], dtype=values.dtype)
    data[mask.data] = values
    return mask.like(data)


def dice(first: Mask, second: Mask) -> float:
    """Overlap of two masks, from 0 to 1."""
    return 2 * np.count_nonzero(first & second) / max(int(first.sum() + second.sum()), 1)
