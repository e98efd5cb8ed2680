"""The bundles that fill the phantom's white matter, in template space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import skimage
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image, apply_affine, grid_around
from fcsc_bids.geometry.realignment import values_and_slopes
from fcsc_bids.geometry.resampling import downsample, sample
from fcsc_bids.geometry.surface import Surface
from fcsc_bids.simulation.phantom import make_phantom

BUNDLES_FROM_A_REGION = 2
WITHIN_NETWORK_SHARE = 0.85
NEIGHBOURS_OF_AN_ROI = 3
_NEIGHBOUR_MM = (9.0, 13.0)
_SHORTEST_MM, _USUAL_LENGTH_MM = 14.0, 28.0
_ROUTING_MM = 3.0
_STEM_MM = 4.0  # a bundle leaves the cortex squarely for so long


@dataclass(frozen=True, eq=False)
class Bundle:
    """A tract between two regions, which are rows of the atlas."""

    regions: tuple[int, int]
    course: Points


@dataclass(frozen=True, eq=False)
class _Roots:
    """Points of the grey-white surface with white matter under them, where bundles can begin."""

    points: Points
    inward: Array
    regions: Array

    @classmethod
    def on(cls, surface: Surface, smooth_white: Image) -> "_Roots":
        points = surface.vertices[::4]
        inward = values_and_slopes(smooth_white, points, np.eye(4))[:, 1:]
        inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-9)
        phantom = make_phantom()
        regions = sample(phantom.regions, points - 1.5 * inward, order=0) - 1
        depth = sample(phantom.white_matter, points + _STEM_MM * inward)
        usable = (regions >= 0) & (depth > 0.7)
        # The half of each region that lies farthest from the others: a bundle has a width, and
        # from a border it would join the wrong region as much as the right one.
        gaps, others = KDTree(points).query(points, k=120)
        foreign = (regions[others] != regions[:, None]) & (regions[others] >= 0)
        clearance = np.where(foreign, gaps, gaps[:, -1:]).min(axis=1)
        for region in np.unique(regions[usable]):
            members = usable & (regions == region)
            usable[members] = clearance[members] >= np.median(clearance[members])
        return cls(points[usable], inward[usable], regions[usable].astype(int))

    def stem(self, root: int) -> Points:
        return self.points[root] + np.outer([-2.0, _STEM_MM], self.inward[root])


def _even(course: Points, sigma_mm: float) -> Points:
    """Points 1 mm apart along a course, with its kinks smoothed and its ends kept."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(course, axis=0), axis=1))]
    points = np.stack([np.interp(np.arange(0, along[-1]), along, c) for c in course.T], axis=1)
    pad = int(4 * sigma_mm)
    extended = np.pad(points, ((pad, pad), (0, 0)), mode="reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(extended, sigma_mm, axis=0)[pad:-pad]


def _route(cost: Image, start: Array, end: Array) -> Points:
    """The cheapest way, sought within a box around the two ends."""
    ends = np.rint(cost.grid.to_voxels(np.array([start, end]))).astype(int)
    margin = int(24 / _ROUTING_MM)
    low, high = np.maximum(ends.min(axis=0) - margin, 0), ends.max(axis=0) + margin + 1
    box = cost.data[tuple(map(slice, low, high))]
    voxels = skimage.graph.route_through_array(box, *map(tuple, ends - low))[0]
    return apply_affine(cost.affine, np.array(voxels) + low)


def _most_direct(
    roots: _Roots, starts: Array, ends: Array, length_mm: float, random: np.random.Generator
) -> tuple[int, int]:
    """A start and an end root, about `length_mm` apart, with the most white matter between."""
    starts, ends = random.choice(starts, 16), random.choice(ends, min(len(ends), 1500), False)
    inner = roots.points + _STEM_MM * roots.inward
    apart = cdist(inner[starts], inner[ends]).ravel()
    tried = np.argsort(np.abs(apart - length_mm))[:600]
    first, second = starts[tried // len(ends)], ends[tried % len(ends)]
    chords = np.linspace(inner[first], inner[second], 14)
    white = sample(make_phantom().white_matter, chords.reshape(-1, 3)).reshape(14, -1).mean(axis=0)
    best = np.argmin(apart[tried] * (1 - white) + 0.1 * np.abs(apart[tried] - length_mm))
    return int(first[best]), int(second[best])


def _choose_ends(
    roots: _Roots, networks: Array, crowded: Sequence[Array], random: np.random.Generator
) -> list[tuple[int, int]]:
    """Pairs of roots, at most one for each pair of regions."""
    sources = [np.flatnonzero(roots.regions == region) for region in np.unique(roots.regions)]
    sources *= BUNDLES_FROM_A_REGION
    for place in crowded:
        gap = np.linalg.norm(roots.points - place, axis=1)
        ring = np.flatnonzero((gap > _NEIGHBOUR_MM[0]) & (gap < _NEIGHBOUR_MM[1]))
        sources += list(random.permutation(ring)[:NEIGHBOURS_OF_AN_ROI, None])
    joined, ends = np.eye(len(networks), dtype=bool), []
    for starts in sources:
        region = roots.regions[starts[0]]
        stays = random.random() < WITHIN_NETWORK_SHARE
        partners = ((networks == networks[region]) == stays) & ~joined[region]
        if len(candidates := np.flatnonzero(partners[roots.regions])):
            length = _SHORTEST_MM + random.exponential(_USUAL_LENGTH_MM - _SHORTEST_MM)
            ends.append(_most_direct(roots, starts, candidates, length, random))
            partner = roots.regions[ends[-1][1]]
            joined[region, partner] = joined[partner, region] = True
    return ends


def lay_bundles(
    surface: Surface,
    smooth_white: Image,
    networks: Array,
    crowded: Sequence[Array],
    random: np.random.Generator,
) -> list[Bundle]:
    """Bundles from every region, and more from the cortex around each of the `crowded` points.

    Each takes the shortest way through white matter, where room that earlier ones have taken
    costs more: so they spread through all of it, and cross.
    """
    roots = _Roots.on(surface, smooth_white)
    white = downsample(smooth_white, grid_around(surface.vertices, _ROUTING_MM, margin=9))
    cost = white.like(1 + 30 * (1 - np.minimum(white.data / 0.8, 1).astype(float)) ** 2)
    voxels = KDTree(cost.grid.points())
    bundles = []
    for first, second in random.permutation(_choose_ends(roots, networks, crowded, random)):
        out, back = roots.stem(first), roots.stem(second)[::-1]
        course = _even(np.vstack([out, _route(cost, out[-1], back[0])[1:-1], back]), 4.0)
        taken = np.unique(np.concatenate(voxels.query_ball_point(course[::2], 3.5))).astype(int)
        cost.data.reshape(-1)[taken] += 0.4
        bundles.append(Bundle((int(roots.regions[first]), int(roots.regions[second])), course))
    return bundles
