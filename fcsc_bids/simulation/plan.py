"""What a cohort has in common: its networks, its ROIs and its bundles, in template space."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import ndimage
from skimage.graph import route_through_array

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image, apply_affine, grid_around
from fcsc_bids.geometry.realignment import values_and_slopes
from fcsc_bids.geometry.resampling import downsample, sample, smooth
from fcsc_bids.geometry.surface import Surface, boundary_surface
from fcsc_bids.resources.atlases import schaefer_tian
from fcsc_bids.simulation.phantom import make_phantom

# Near where each ROI is placed, and near where its bundle ends; mirrored for the left side.
_SITES = {
    "frontal": ((32.0, 22.0, 34.0), (22.0, -14.0, 12.0)),
    "parietal": ((34.0, -50.0, 38.0), (26.0, -6.0, 34.0)),
    "occipital": ((34.0, -74.0, 8.0), (38.0, -28.0, -2.0)),
}
_BUNDLES_PER_NETWORK = 4
SHIFT_MM = (3.5, 6.5)


@dataclass(frozen=True, eq=False)
class Site:
    """An ROI: where it lies on average, where a subject may have it, and its bundle's course."""

    name: str
    position: Array
    alternatives: Points
    course: Points  # from `position`


@dataclass(frozen=True, eq=False)
class Bundle:
    """A tract between two regions of one network, which are rows of the atlas."""

    regions: tuple[int, int]
    course: Points


@dataclass(frozen=True, eq=False)
class CohortPlan:
    """`networks` numbers each region of the default atlas from 1."""

    networks: Array
    sites: list[Site]
    bundles: list[Bundle]


def _even(course: Points, sigma_mm: float) -> Points:
    """Points 1 mm apart along a course, with its kinks smoothed and its ends kept."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(course, axis=0), axis=1))]
    points = np.stack([np.interp(np.arange(0, along[-1]), along, c) for c in course.T], axis=1)
    pad = int(4 * sigma_mm)
    extended = np.pad(points, ((pad, pad), (0, 0)), mode="reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(extended, sigma_mm, axis=0)[pad:-pad]


def _route(cost: Image, start: Array, end: Array) -> Points:
    ends = np.rint(cost.grid.to_voxels(np.array([start, end]))).astype(int)
    return apply_affine(cost.affine, np.array(route_through_array(cost.data, *map(tuple, ends))[0]))


def _site(name: str, near: Array, end: Array, surface: Surface, cost: Image) -> Site:
    """Settle on the broadest stretch of surface nearby that has deep white matter under it."""
    white = make_phantom().white_matter
    points = surface.vertices[surface.finder.query_ball_point(near, 22.0)]
    inward = values_and_slopes(smooth(white, 2.5), points, np.eye(4))[:, 1:]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    depth = np.min([sample(white, points + mm * inward) for mm in (3, 6, 9, 12)], axis=0)

    def fellows(vertex: int) -> Array:
        gap = np.linalg.norm(points - points[vertex], axis=1)
        sunk = np.min([sample(white, points + mm * inward[vertex]) for mm in (3, 6, 9)], axis=0)
        alike = (inward @ inward[vertex] > 0.7) & (sunk > 0.8)
        return points[alike & (gap > SHIFT_MM[0]) & (gap < SHIFT_MM[1])]

    def room(vertex: int) -> float:
        shifts = fellows(vertex) - points[vertex]
        return len(shifts) - np.linalg.norm(shifts.sum(axis=0)) / SHIFT_MM[1]

    trials = np.flatnonzero((depth > 0.9) & (np.linalg.norm(points - near, axis=1) < 12))
    best = max(trials[::2], key=room)
    position = points[best]
    course = np.vstack([position, _route(cost, position + 14 * inward[best], end)])
    return Site(name, position, fellows(best), _even(course, 4.0))


def make_plan(seed: int) -> CohortPlan:
    """The networks are Yeo's seven and the subcortex; the seed chooses the regions that are wired."""
    random = np.random.default_rng([seed, 10])
    atlas, white = schaefer_tian(), make_phantom().white_matter
    networks = atlas.table["network"].factorize()[0] + 1
    coarse = downsample(smooth(white, 2.0), grid_around(white.like(white.data > 0.5).support(), 4.0, margin=12))
    cost = coarse.like(1 + 30 * (1 - coarse.data.astype(float)) ** 2)
    surface = boundary_surface(white)
    sites = [
        _site(f"{name}_{side}", np.multiply(near, flip), np.multiply(end, flip), surface, cost)
        for name, (near, end) in _SITES.items()
        for side, flip in (("L", (-1, 1, 1)), ("R", (1, 1, 1)))
    ]
    # Other bundles keep clear of the ROIs, where they would be a landmark that does not move.
    places = np.array([site.position for site in sites])

    def clearance(points: Points) -> Array:
        return np.linalg.norm(points[:, None] - places, axis=2).min(axis=1)

    cost = cost.like(cost.data + 100 * (clearance(cost.grid.points()) < 18).reshape(cost.data.shape))
    centres, bundles = atlas.centroids, []
    for network in np.unique(networks):
        members = np.flatnonzero((networks == network) & (clearance(centres) > 22))
        pairs = [p for p in combinations(members, 2) if 40 < np.linalg.norm(np.subtract(*centres[list(p)])) < 90]
        for first, second in random.permutation(pairs)[:_BUNDLES_PER_NETWORK]:
            course = _even(_route(cost, centres[first], centres[second]), 5.0)
            bundles.append(Bundle((int(first), int(second)), course))
    return CohortPlan(networks, sites, bundles)
