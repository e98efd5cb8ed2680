"""Streamlines that keep a tractogram's white matter and smoothness, and none of its directions.

Streamlines that wander at random still take the shape of the white matter that holds them, and
that shape differs from place to place. They are the control for what fibres add. They are made
from the tractogram alone, so a user's own tractograms get the same control as the app's.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Grid, Image, grid_around
from fcsc_bids.networks.roi_optimization.shapes import joints_of, unit_rows
from fcsc_bids.threads import chunks
from fcsc_bids.tracking.act import ActTracking, act_tracking
from fcsc_bids.tracking.streamlines import Streamlines

MOST_STREAMLINES = 300_000
_FARTHEST_MM = 150.0  # from the middle, along an axis; a stray point must not set the grid's size
_SAMPLED = 4000  # streamlines, to measure straightness on
_CONE_SIZES = (1, 3, 5, 7, 10, 14, 20, 30, 43, 60, 90, 130)  # directions: turns of 0 to 54 degrees
_BLUR_MM = 0.7
_PER_VOXEL = 10  # mm of streamline in 1 mm3, under which the maps need more blur


def _density(points: Points, grid: Grid) -> Array:
    voxels = np.rint(points - grid.affine[:3, 3].astype(np.float32)).astype(np.int32)
    flat = np.ravel_multi_index(tuple(voxels.T), grid.shape)
    return np.bincount(flat, minlength=np.prod(grid.shape)).reshape(grid.shape).astype(np.float32)


def occupied_tissues(streamlines: Streamlines) -> Image:
    """Masks of fluid, grey and white matter at 1 mm, as the streamlines reveal them.

    White matter is where they run, grey matter is where they end, and fluid is the rest.
    """
    corners = np.array([[axis.min(), axis.max()] for axis in streamlines.points.T], float).T
    grid = grid_around(corners, 1.0, margin=4.0)
    ends = _density(streamlines.ends().reshape(-1, 3), grid)
    running = -ends
    for part in chunks(len(streamlines), 50_000):
        running += _density(joints_of(streamlines.subset(np.r_[part]), 1.0).points, grid)
    filled = np.count_nonzero(ndimage.maximum_filter(running > 0, 3))
    blur = _BLUR_MM * max(1, _PER_VOXEL * filled / max(running.sum(), 1)) ** (1 / 3)
    ends, running = (ndimage.gaussian_filter(each, min(blur, 3.0)) for each in (ends, running))
    # At an edge where streamlines stop, their length in a voxel is about twice their ends in it.
    white = (running > 2 * ends) & (running > 0.12 * _typical(running))
    grey = ~white & (ends > 0.02 * _typical(ends)) & (ends > 0.15 * running)
    return Image(np.stack([~white & ~grey, grey, white], axis=3).astype(np.float32), grid.affine)


def _typical(density: Array) -> float:
    """The median of the voxels that are not nearly empty."""
    return float(np.median(density[density >= 0.1 * density.mean()]))


def straightness(streamlines: Streamlines) -> float:
    """The mean cosine between one 6 mm segment and the next; 1 if no streamline has two."""
    joints = joints_of(streamlines)
    steps = unit_rows(np.diff(joints.points, axis=0))
    owner = np.repeat(np.arange(len(joints)), joints.sizes)
    cosines = (steps[:-1] * steps[1:]).sum(axis=1)[owner[:-2] == owner[2:]]
    return float(cosines.mean()) if len(cosines) else 1.0


def _evenly(streamlines: Streamlines, count: int) -> Streamlines:
    """`count` of them, from all through the list, since that may be sorted by seed."""
    return streamlines.subset(np.linspace(0, len(streamlines) - 1, count).astype(int))


def _without_strays(streamlines: Streamlines) -> Streamlines:
    if len(streamlines) == 0:
        return streamlines
    middle = np.median(streamlines.points[streamlines.starts], axis=0)
    strays = np.flatnonzero(np.abs(streamlines.points - middle) > _FARTHEST_MM) // 3
    owners = np.searchsorted(streamlines.starts, strays, side="right") - 1
    if len(owners) == 0:
        return streamlines
    return streamlines.subset(np.delete(np.arange(len(streamlines)), owners))


def _track(tracking: ActTracking, cone: Array, count: int) -> Streamlines:
    field = tracking.field._replace(cones=np.ascontiguousarray(cone, dtype=np.uint16))
    tracking = replace(tracking, field=field, streamlines=count)
    return Streamlines.joined([tracking.track(batch) for batch in tracking.batches])


def direction_free(streamlines: Streamlines, seed: int) -> Streamlines:
    """Track an isotropic FOD through the space that `streamlines` fill, bending as they do.

    Returns as many as there are of those, up to `MOST_STREAMLINES`.
    """
    if len(streamlines) > MOST_STREAMLINES:
        streamlines = _evenly(streamlines, MOST_STREAMLINES)
    streamlines = _without_strays(streamlines)
    tissues = occupied_tissues(streamlines) if len(streamlines) else None
    if tissues is None or not tissues.data[..., 2].any():
        return Streamlines.of([])
    grid = grid_around(tissues.grid.corners(), 4.0)
    fod = np.zeros((*grid.shape, 6), dtype=np.float32)
    fod[..., 0] = 1
    tracking = act_tracking(Image(fod, grid.affine), tissues, 0, seed=seed)
    directions = tracking.field.moves[:, :3]
    nearest = np.argsort(-directions @ directions.T, kind="stable")
    wanted = straightness(_evenly(streamlines, _SAMPLED))
    size = min(
        _CONE_SIZES,
        key=lambda n: abs(straightness(_track(tracking, nearest[:, :n], _SAMPLED)) - wanted),
    )
    return _track(tracking, nearest[:, :size], len(streamlines))
