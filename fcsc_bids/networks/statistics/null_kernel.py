"""The loops over every outcome of every resample."""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined, kernel

BINS_PER_Z, BINS = 200, 8000  # of the pooled null distribution, in the root of the statistic


@inlined
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def largest_components(statistics: Array, thresholds: Array, ends: Array) -> Array:
    """(resamples,) edges in the largest suprathreshold component of (resamples, edges).

    `ends` is (edges, 2): the two regions of each edge.
    """
    regions, largest = ends.max() + 1, np.zeros(len(statistics))
    for resample in range(len(statistics)):
        row, parents, sizes = statistics[resample], np.arange(regions), np.zeros(regions)
        for edge in range(len(row)):
            if row[edge] > thresholds[edge]:
                first, second = _root(parents, ends[edge, 0]), _root(parents, ends[edge, 1])
                if first != second:
                    parents[second] = first
                    sizes[first] += sizes[second]
                sizes[first] += 1
        largest[resample] = sizes.max()
    return largest


@kernel
def tally(statistics: Array, observed: Array, reached: Array, histogram: Array) -> None:
    """Count how often each outcome `reached` its observed statistic, and add all to `histogram`."""
    bins = np.empty(statistics.shape[1], np.int32)
    for row in statistics:
        for outcome in range(len(row)):
            reached[outcome] += row[outcome] >= observed[outcome]
            bins[outcome] = min(np.sqrt(row[outcome]) * BINS_PER_Z, BINS - 1)
        for place in bins:
            histogram[place] += 1
