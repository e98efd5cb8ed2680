"""An average-linkage tree, scored at every cut in one pass."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.networks.awfc.distance import weighted_distance
from fcsc_bids.threads import kernel

JOINED_SHARES = np.linspace(0.05, 0.30, 6)


@kernel
def _joined_sums(merges: Array, similarity: Matrix) -> Array:
    """(merges,) sum of `similarity` over the pairs that each merge brings together."""
    regions = len(similarity)
    # Each cluster is a linked list of its regions.
    head, tail = np.arange(2 * regions - 1), np.arange(2 * regions - 1)
    following = np.full(regions, -1)
    sums = np.zeros(regions - 1)
    for step in range(regions - 1):
        left, right = merges[step, 0], merges[step, 1]
        i = head[left]
        while i >= 0:
            j = head[right]
            while j >= 0:
                sums[step] += similarity[i, j]
                j = following[j]
            i = following[i]
        following[tail[left]] = head[right]
        head[regions + step], tail[regions + step] = head[left], tail[right]
    return sums


@dataclass(frozen=True, eq=False)
class Tree:
    """SciPy's merges, first to last, and the sizes of the two sides of each."""

    merges: Array
    sides: Array

    @classmethod
    def grow(cls, connectivity: Matrix, prior: Matrix, attenuation: float) -> "Tree":
        """Cluster regions by `connectivity`, from 0 to 1, weighted by the structural `prior`."""
        distance = weighted_distance(1 - connectivity, prior, attenuation=attenuation)
        steps = linkage(squareform(distance, checks=False), method="average")
        merges = np.ascontiguousarray(steps[:, :2], dtype=np.int64)
        return cls(merges, np.r_[np.ones(len(distance)), steps[:, 3]][merges])

    def _running(self, connectivity: Matrix) -> tuple[Array, Array]:
        sums = _joined_sums(self.merges, np.ascontiguousarray(connectivity, dtype=float))
        return np.cumsum(self.sides.prod(axis=1)), np.maximum(np.cumsum(sums), 1e-12)

    def coherence(self, connectivity: Matrix) -> Array:
        """The paper's h (eq. 3), for G = 1 to regions - 1 clusters."""
        pairs, sums = self._running(connectivity)
        return np.log(sums / pairs / (sums[-1] / pairs[-1]))[::-1]

    def coherence_at_equal_shares(self, connectivity: Matrix) -> float:
        """The mean of h where 5% to 30% of all pairs are joined, which evens out cluster sizes."""
        pairs, sums = self._running(connectivity)
        wanted = JOINED_SHARES * pairs[-1]
        within = np.interp(wanted, np.r_[0, pairs], np.r_[0, sums]) / wanted
        return float(np.log(within / (sums[-1] / pairs[-1])).mean())

    def network_counts(self) -> Array:
        """The number of clusters of over one region, in the cuts into 1 to regions - 1 clusters."""
        return np.cumsum(1 - (self.sides > 1).sum(axis=1))[::-1]

    def cut(self, clusters: int) -> Array:
        """An arbitrary number for each region's cluster."""
        regions = len(self.merges) + 1
        top = np.arange(2 * regions - 1)
        for step in reversed(range(regions - clusters)):
            top[self.merges[step]] = top[regions + step]
        return top[:regions]
