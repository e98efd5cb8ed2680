"""Affinities between regions: from foci reported together, and from rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fcsc_bids.arrays import Array, Mask, Matrix

LEAST_FOCI = 2
EXTREME_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Coactivation:
    """Pairs of foci from one contrast that join each two regions, and each region's foci."""

    pairs: Matrix
    foci: Array

    @classmethod
    def count(cls, contrasts: Array, regions: Array, region_count: int) -> "Coactivation":
        """Count foci, given each one's contrast from 0, and its region from 1 (0: in none)."""
        placed = regions > 0
        entries = np.ones(placed.sum()), (contrasts[placed], regions[placed] - 1)
        table = sparse.csr_array(entries, shape=(int(contrasts.max()) + 1, region_count))
        return cls((table.T @ table).toarray(), table.sum(axis=0))

    def merged(self, nodes: Array) -> "Coactivation":
        """Co-activation with the regions pooled into `nodes`, from 0; -1 leaves a region out."""
        kept = np.flatnonzero(nodes >= 0)
        pool = sparse.csr_array(
            (np.ones(len(kept)), (nodes[kept], kept)), shape=(nodes.max() + 1, len(nodes))
        )
        return Coactivation(pool @ (pool @ self.pairs).T, pool @ self.foci)

    def affinity(self) -> Matrix:
        """Pairs over the smaller of the two regions' counts of foci; 0 on the diagonal."""
        affinity = self.pairs / np.maximum(np.minimum.outer(self.foci, self.foci), 1)
        np.fill_diagonal(affinity, 0)
        return affinity


def rest_affinity(correlation: Matrix) -> Matrix:
    """(r + 1) / 2 of a (regions, regions) correlation matrix, with 0 on the diagonal."""
    affinity = (correlation + 1) / 2
    np.fill_diagonal(affinity, 0)
    return affinity


def extreme_degrees(affinity: Matrix) -> Mask:
    """The 5% of regions at the two ends of the degrees, which would cluster on their own.

    Regions that tie with one that is kept are kept too.
    """
    degrees, count = affinity.sum(axis=1), int(EXTREME_SHARE / 2 * len(affinity))
    ordered = np.sort(degrees)
    return (degrees < ordered[count]) | (degrees > ordered[-1 - count]) | (degrees == 0)


def row_similarity(first: Matrix, second: Matrix) -> Array:
    """(regions,) correlation of each region's rows in two matrices, without the diagonal."""
    off = ~np.eye(len(first), dtype=bool)
    one, other = (m[off].reshape(len(m), -1) for m in (first, second))
    one, other = one - one.mean(axis=1, keepdims=True), other - other.mean(axis=1, keepdims=True)
    scale = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return (one * other).sum(axis=1) / np.where(scale > 0, scale, np.nan)
