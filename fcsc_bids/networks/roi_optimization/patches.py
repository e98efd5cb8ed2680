"""The surface that ROIs lie on, and their patches of it as voxels."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Grid, Image, grid_around, unmask
from fcsc_bids.geometry.resampling import smooth
from fcsc_bids.geometry.surface import Surface, boundary_surface
from fcsc_bids.networks.roi_optimization.candidates import Patch, SurfaceTracts


def fa_surface(fa: Image) -> Surface:
    """The surface at which FA falls to 0.2: the paper's, for a subject with no T1w."""
    smoothed = smooth(fa, 1.0)
    return boundary_surface(smoothed.like(np.clip(smoothed.data / 0.4, 0, 1)))


def label_patches(patches: Sequence[Points], grid: Grid, *, depth_mm: float = 3.0) -> Image:
    """Voxels within `depth_mm` of a patch take its number, from 1; the nearest patch wins."""
    points = np.vstack([np.zeros((0, 3)), *patches])
    near = np.zeros(grid.shape, dtype=bool)
    for vertices in (patch for patch in patches if len(patch)):
        voxels, reach = grid.to_voxels(vertices), depth_mm / grid.spacing + 1
        low, high = (
            np.maximum(edge, 0).astype(int)
            for edge in (voxels.min(axis=0) - reach, voxels.max(axis=0) + reach + 1)
        )
        near[tuple(map(slice, low, high))] = True
    owners = np.repeat(np.arange(1, len(patches) + 2), [*map(len, patches), 1]) % (len(patches) + 1)
    nearest = KDTree(points).query(grid.points(near), distance_upper_bound=depth_mm)[1]
    return unmask(owners[nearest].astype(np.int16), Image(near, grid.affine))


def roi_labels(tracts: SurfaceTracts, patches: Sequence[Patch | None]) -> Image:
    """One subject's ROIs as voxels of 1.5 mm, in its own space."""
    vertices = tracts.surface.vertices
    points = [vertices[patch.vertices] if patch else np.zeros((0, 3)) for patch in patches]
    return label_patches(points, grid_around(vertices, 1.5, margin=6.0))


def greyer_half(points: Points, grey: Array) -> Points:
    """An ROI straddles the grey-white boundary, and the signal is on its grey side."""
    return points[np.sort(np.argsort(-grey, kind="stable")[: (len(points) + 1) // 2])]
