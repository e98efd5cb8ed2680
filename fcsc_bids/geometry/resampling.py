"""Reading images at other places."""

import numpy as np

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry import interpolation, separable
from fcsc_bids.geometry.image import Grid, Image, unmask
from fcsc_bids.geometry.transforms import Transform, map_points, translation
from fcsc_bids.threads import chunks

_SLAB_VOXELS = 200_000


def _in_memory_order(image: Image) -> Image:
    """The image as C-ordered floats; NIfTI's Fortran order is relabelled, not copied."""
    data, affine = image.data, image.affine
    if data.ndim == 3 and data.flags.f_contiguous:
        data, affine = data.T, affine[:, [2, 1, 0, 3]]
    return Image(np.require(data, np.float32, ["C", "W"]), affine)


def _nearest(data: Array, voxels: Array) -> Array:
    x, y, z = np.floor(voxels.T + 0.5)
    inside = (x >= 0) & (x < data.shape[0]) & (y >= 0) & (y < data.shape[1])
    inside &= (z >= 0) & (z < data.shape[2])
    values = data[*(np.where(inside, along, 0).astype(np.intp) for along in (x, y, z))]
    values[~inside] = 0
    return values


def sample(
    image: Image,
    points: Points,
    *,
    order: int = 1,
    through: Affine | None = None,
    extend: bool = False,
) -> Array:
    """Values at world points, 0 outside the field of view.

    `order` is 0 (nearest; keeps the data type), 1 (linear) or 3 (cubic B-spline; one volume).
    `through` is applied to the points first. With `extend`, linear values go on past the edge.
    """
    if order:
        image = _in_memory_order(image)
    to_voxels = np.linalg.inv(image.affine) @ (np.eye(4) if through is None else through)
    points = np.require(points, float, ["C", "W"])
    if order == 0:
        return _nearest(image.data, interpolation.map_affine(to_voxels, points))
    if order == 3:
        return interpolation.cubic(separable.spline_coefficients(image.data), to_voxels, points)
    channels = image.data.reshape(*image.grid.shape, -1)
    values = interpolation.linear(channels, to_voxels, points, extend)
    return values[:, 0] if image.data.ndim == 3 else values


def resample(image: Image, grid: Grid, *grid_to_image: Transform, order: int = 1) -> Image:
    """`image` on another grid, a slab at a time to bound the memory."""
    image = _in_memory_order(image) if order else image
    thickness = max(1, _SLAB_VOXELS // (grid.shape[1] * grid.shape[2]))
    slabs = []
    for rows in chunks(grid.shape[0], thickness):
        shifted = grid.affine @ translation(np.array([rows.start, 0, 0]))
        points = Grid((rows.stop - rows.start, *grid.shape[1:]), shifted).points()
        slabs.append(sample(image, map_points(points, *grid_to_image), order=order))
    return Image(np.concatenate(slabs).reshape(grid.shape + image.data.shape[3:]), grid.affine)


def resample_within(image: Image, mask: Image, *mask_to_image: Transform, order: int = 1) -> Image:
    """`image` at the voxels of `mask` only."""
    return unmask(sample(image, map_points(mask.support(), *mask_to_image), order=order), mask)


def resample_mask(mask: Image, grid: Grid, *grid_to_mask: Transform) -> Image:
    """The voxels of `grid` that are at least half inside `mask`."""
    return Image(resample(mask, grid, *grid_to_mask).data >= 0.5, grid.affine)


def smooth(image: Image, sigma_mm: float | Array) -> Image:
    """Gaussian blur in space."""
    return image.like(separable.gaussian(image.data, sigma_mm / image.grid.spacing))


def downsample(image: Image, grid: Grid, *grid_to_image: Transform) -> Image:
    """`resample`, after the blur that keeps a coarser grid free of aliasing."""
    excess = np.maximum(grid.spacing.mean() ** 2 - image.grid.spacing**2, 0)
    return resample(smooth(image, np.sqrt(excess) / 2.355), grid, *grid_to_image)
