"""What fibre directions add to one subject's bundles, at sites in and well beyond each search."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fcsc_bids.arrays import Array, Points
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings, SurfaceTracts
from fcsc_bids.networks.roi_optimization.neighbourhoods import blended_patches, spread_points
from fcsc_bids.networks.roi_optimization.shapes import SHAPE_SIZE, unit_rows
from fcsc_bids.threads import chunks

# Lengths are in search radii. A radius under the default's 10 mm counts as that.
RIVAL_DISTANCE = 1.5
_RIVAL_SLACK, _RIVAL_SPACING = 0.15, 0.3
_SITE_SPACING = 0.35
_LOCAL_MEAN_SD = 0.7
_LEVELS = 254  # to store a difference of shapes, which lies within ±0.5, as signed bytes
_SITES_AT_ONCE = 2000


def support_radius_mm(search_radius_mm: float) -> float:
    """The search radius as the test of support takes it."""
    return max(search_radius_mm, CandidateSettings.search_radius_mm)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The sites around one start, and around the rival starts 1.5 radii from it."""

    offsets: Points  # (1 + rivals, 3) in mm: of the start itself, then of each rival
    weights: Array  # (1 + rivals, sites): a Gaussian around each, which sums to 1
    vectors: Array  # (sites, size), of length 1: what fibres add there, less its local mean
    departure: float  # the dissimilarity of the start's bundles from direction-free ones


@dataclass(frozen=True, eq=False)
class FibreSites:
    """One subject's shapes less its direction-free shapes, at evenly spread sites with a bundle."""

    starts: Points
    radius_mm: float
    sites: Points
    packed: Array  # (sites, size) bytes
    departures: Array  # (sites,); 0 beyond the radius of every start
    members: list[Array]  # for each start, the sites of its hemisphere within 2.5 radii

    def around(self, number: int) -> Surroundings | None:
        """The surroundings of a start; None with no site near it, or nowhere to put a rival."""
        members, radius = self.members[number], self.radius_mm
        points = (self.sites[members] - self.starts[number]) / radius
        away = np.linalg.norm(points, axis=1)
        ring = points[np.abs(away - RIVAL_DISTANCE) < _RIVAL_SLACK]
        if len(ring) == 0 or away.min() > 1:
            return None
        centres = np.vstack([np.zeros(3), ring[spread_points(ring, len(ring), _RIVAL_SPACING)]])
        squares = cdist(centres, points, "sqeuclidean")
        weights = _gaussian(np.where(squares <= 1, squares, np.inf), 0.5)
        added = self.packed[members].astype(np.float32)
        # Bundles that leave one part of the brain share a mean, which locates nothing within it.
        added -= _gaussian(cdist(points, points, "sqeuclidean"), _LOCAL_MEAN_SD) @ added
        departure = float(weights[0] @ self.departures[members])
        return Surroundings(radius * centres, weights, unit_rows(added), departure)


def _gaussian(squares: Array, sd: float) -> Array:
    weights = np.exp(-squares / (2 * sd**2))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def measure_fibre_sites(
    tracts: SurfaceTracts, control: SurfaceTracts, starts: Points, settings: CandidateSettings
) -> FibreSites:
    """Compare `tracts` with its direction-free `control` around the shared-space `starts`."""
    radius, vertices = support_radius_mm(settings.search_radius_mm), tracts.cortex.vertices
    reach, finder = (RIVAL_DISTANCE + 1) * radius, KDTree(starts)
    centres = np.unique(vertices // (_SITE_SPACING * radius), axis=0, return_index=True)[1]
    centres = centres[finder.query(vertices[centres])[0] <= reach]
    wired, patches = blended_patches(tracts, centres, settings)
    sites = vertices[centres[wired]]
    packed, departures = np.zeros((len(sites), SHAPE_SIZE), dtype=np.int8), np.zeros(len(sites))
    for part in chunks(len(sites), _SITES_AT_ONCE):
        added = tracts.shapes(patches[part]) - control.shapes(patches[part])
        packed[part] = np.clip(np.rint(_LEVELS * added), -127, 127)
    near = np.flatnonzero(finder.query(sites)[0] <= radius)
    for rows in (near[part] for part in chunks(len(near), _SITES_AT_ONCE)):
        # Across two halves of the streamlines, so that sampling noise is no departure.
        first, second = (
            tracts.shapes(patches[rows], half) - control.shapes(patches[rows], half)
            for half in (0, 1)
        )
        departures[rows] = np.einsum("sn,sn->s", first, second) / 2
    sides = tracts.on_right(sites)
    members = [
        np.flatnonzero((np.linalg.norm(sites - start, axis=1) <= reach) & (sides == side))
        for start, side in zip(starts, tracts.on_right(starts), strict=True)
    ]
    return FibreSites(starts, radius, sites, packed, departures, members)
