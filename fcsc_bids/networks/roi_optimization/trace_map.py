"""Trace-maps: a bundle as the directions of its segments, binned on the sphere."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.sphere import fibonacci_sphere
from fcsc_bids.threads import summing_kernel
from fcsc_bids.tracking.streamlines import Streamlines

BINS = 2048
CAP_CHORD = 0.3
SEGMENT_MM = 6.0
_POINTS_PER_SEGMENT = 7


@cache
def _bins() -> tuple[KDTree, sparse.csr_array]:
    """The bins, and the share of each that lies within the cap around each other one."""
    centres = fibonacci_sphere(BINS)
    chords = np.sqrt(np.maximum(2 - 2 * centres @ centres.T, 0))
    # A soft rim, half a bin wide, keeps the lattice from showing in the densities.
    caps = np.clip(0.5 + (CAP_CHORD - chords) / np.sqrt(np.pi / BINS), 0, 1)
    return KDTree(centres), sparse.csr_array(caps.astype(np.float32))


def bin_of(directions: Array) -> Array:
    """The nearest bin to each unit vector."""
    return _bins()[0].query(directions)[1]


def segment_directions(streamlines: Streamlines) -> tuple[Array, Array]:
    """Each segment's principal direction, pointing along the way, and its streamline's number.

    A streamline is cut into equal segments of about 6 mm, so that reversing it only negates them.
    """
    points = streamlines.points.astype(float)
    if len(streamlines) == 0:
        return np.zeros((0, 3)), np.zeros(0, dtype=int)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    begin = along[streamlines.starts]
    lengths = along[streamlines.starts + streamlines.sizes - 1] - begin
    counts = np.maximum(np.rint(lengths / SEGMENT_MM).astype(int), 1) * (lengths > 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    order = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    shares = order[:, None] + np.linspace(0, 1, _POINTS_PER_SEGMENT)
    places = begin[owner, None] + shares * (lengths[owner] / counts[owner])[:, None]
    segments = np.stack([np.interp(places, along, axis) for axis in points.T], axis=-1)
    segments -= segments.mean(axis=1, keepdims=True)
    scatter = segments.transpose(0, 2, 1) @ segments
    # Power iteration from the chord keeps its sign, and a short segment is nearly a line.
    directions = segments[:, -1] - segments[:, 0]
    for _ in range(6):
        directions = (scatter @ directions[..., None])[..., 0]
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-30)
    return directions, owner


@summing_kernel
def _distances(shares: Array, densities: Array, other_shares: Array, others: Array) -> Array:
    result = np.zeros((len(shares), len(others)))
    for a in range(len(shares)):
        for b in range(len(others)):
            total = np.float32(0)
            for n in range(shares.shape[1]):
                total += (shares[a, n] + other_shares[b, n]) * abs(densities[a, n] - others[b, n])
            result[a, b] = total
    return result


@dataclass(frozen=True, eq=False)
class TraceMaps:
    """(maps, bins): each map's share of points in a bin, and within the cap around it."""

    shares: Array
    densities: Array

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, chosen: Array | list[int] | slice) -> "TraceMaps":
        return TraceMaps(self.shares[chosen], self.densities[chosen])

    @classmethod
    def from_counts(cls, counts: Array) -> "TraceMaps":
        """Trace-maps from (maps, bins) counts of points. An empty map has no density anywhere."""
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-30)
        shares = np.ascontiguousarray(shares, dtype=np.float32)
        return cls(shares, np.ascontiguousarray((_bins()[1] @ shares.T).T))

    @classmethod
    def from_directions(cls, clouds: list[Array]) -> "TraceMaps":
        """One map from each (points, 3) array of unit vectors."""
        return cls.from_counts(np.array([np.bincount(bin_of(c), minlength=BINS) for c in clouds]))

    @classmethod
    def joined(cls, parts: "list[TraceMaps]") -> "TraceMaps":
        """Several sets as one."""
        return cls(np.vstack([p.shares for p in parts]), np.vstack([p.densities for p in parts]))

    def distances(self, others: "TraceMaps") -> Array:
        """(maps, others): Zhu 2012, eq. 2, from 0 to 2."""
        return _distances(self.shares, self.densities, others.shares, others.densities)

    def mismatches(self, others: "TraceMaps") -> Array:
        """`distances` as a share of what they would be if the maps had no direction in common.

        Eq. 2 grows with the maps' own density, so by itself it rates two unrelated, scattered
        bundles as more alike than two tight ones that nearly coincide.
        """
        own, other = (np.einsum("mb,mb->m", maps.shares, maps.densities) for maps in (self, others))
        return self.distances(others) / np.maximum(own[:, None] + other, 1e-12)

    def energy(self) -> float:
        """The mean distance between two different maps: eq. 3, for each pair of subjects."""
        return float(self.distances(self).sum() / max(len(self) * (len(self) - 1), 1))
