"""What a cohort has in common: its networks, its ROIs and its bundles, in template space."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import skimage
from scipy import ndimage
from scipy.spatial import KDTree

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image, apply_affine, grid_around
from fcsc_bids.geometry.realignment import values_and_slopes
from fcsc_bids.geometry.resampling import downsample, sample, smooth
from fcsc_bids.geometry.surface import Surface, boundary_surface
from fcsc_bids.resources.atlases import schaefer_tian
from fcsc_bids.simulation.phantom import make_phantom

# Near where each ROI is placed; mirrored for the left side.
_SITES = {
    "frontal": (32.0, 22.0, 34.0),
    "parietal": (34.0, -50.0, 38.0),
    "occipital": (34.0, -74.0, 8.0),
}
_BUNDLES_PER_NETWORK = 4
SHIFT_MM = (4.5, 7.5)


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
    return apply_affine(
        cost.affine, np.array(skimage.graph.route_through_array(cost.data, *map(tuple, ends))[0])
    )


def _arc(start: Array, inward: Array, others: list[Site]) -> Points:
    """Of arcs 54 mm long that leave the surface squarely, the best in free white matter."""
    sideways = np.linalg.svd(inward[None])[2][1:]
    along = np.arange(55.0)[:, None]
    taken = KDTree(np.vstack([np.full(3, 1e3), *(s.course for s in others)]))
    arcs = [
        start
        + radius
        * (
            np.sin(along / radius) * inward
            + (1 - np.cos(along / radius)) * ([np.cos(turn), np.sin(turn)] @ sideways)
        )
        for radius in (25.0, 32.0, 45.0)
        for turn in np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ]

    def merit(arc: Points) -> float:
        fluid, _, white = sample(make_phantom().fractions, arc).T[:3]
        return float((white - 3 * fluid - 3 * (taken.query(arc)[0] < 16)).sum())

    return max(arcs, key=merit)


def _site(name: str, near: Array, surface: Surface, slopes: Image, others: list[Site]) -> Site:
    """Settle on the broadest stretch of surface nearby that has deep white matter under it."""
    white = make_phantom().white_matter
    points = surface.vertices[surface.finder.query_ball_point(near, 22.0)]
    inward = values_and_slopes(slopes, points, np.eye(4))[:, 1:]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    depth = np.min([sample(white, points + mm * inward) for mm in (3, 6, 9, 12)], axis=0)

    def fellows(vertex: int) -> Array:
        gap = np.linalg.norm(points - points[vertex], axis=1)
        ring = points[(inward @ inward[vertex] > 0.7) & (gap > SHIFT_MM[0]) & (gap < SHIFT_MM[1])]
        return ring[
            np.min([sample(white, ring + mm * inward[vertex]) for mm in (3, 6, 9)], axis=0) > 0.8
        ]

    def room(vertex: int) -> float:
        shifts = fellows(vertex) - points[vertex]
        return len(shifts) - 2 * np.linalg.norm(shifts.sum(axis=0)) / SHIFT_MM[1]

    best = max(
        np.flatnonzero((depth > 0.9) & (np.linalg.norm(points - near, axis=1) < 12)).tolist(),
        key=room,
    )
    return Site(name, points[best], fellows(best), _arc(points[best], inward[best], others))


def make_plan(seed: int) -> CohortPlan:
    """The networks are Yeo's seven and the subcortex; the seed chooses what is wired."""
    random = np.random.default_rng([seed, 10])
    atlas, white = schaefer_tian(), make_phantom().white_matter
    networks = atlas.table["network"].factorize()[0] + 1
    surface, slopes = boundary_surface(white), smooth(white, 2.5)
    sites: list[Site] = []
    for name, near in _SITES.items():
        for side, flip in (("L", (-1, 1, 1)), ("R", (1, 1, 1))):
            sites.append(_site(f"{name}_{side}", np.multiply(near, flip), surface, slopes, sites))
    # Other bundles cross each other freely, but keep clear of the ROIs' bundles: there they would
    # be a landmark that does not move with the ROI.
    taken = KDTree(np.vstack([site.course for site in sites]))
    coarse = downsample(slopes, grid_around(surface.vertices, 4.0, margin=12))
    crowded = taken.query(coarse.grid.points())[0].reshape(coarse.data.shape) < 13
    cost = coarse.like(1 + 30 * (1 - coarse.data.astype(float)) ** 2 + 60 * crowded)
    centres, bundles = atlas.centroids, []
    for network in np.unique(networks):
        members = np.flatnonzero((networks == network) & (taken.query(centres)[0] > 20))
        pairs = [
            p
            for p in combinations(members, 2)
            if 40 < np.linalg.norm(np.subtract(*centres[list(p)])) < 90
        ]
        for first, second in random.permutation(pairs)[:_BUNDLES_PER_NETWORK]:
            course = _even(_route(cost, centres[first], centres[second]), 5.0)
            bundles.append(Bundle((int(first), int(second)), course))
    return CohortPlan(networks, sites, bundles)
