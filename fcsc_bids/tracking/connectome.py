"""Matrices and white-matter regions from a tracking run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from queue import SimpleQueue

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Mask, Matrix
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.threads import thread_map
from fcsc_bids.tracking.paths import Paths, Tracking
from fcsc_bids.tracking.tally import LENGTH_UNIT_MM, Reach, Tally


@dataclass(frozen=True, eq=False)
class Targets:
    """Regions to track between: labels 1 to `count` on the tracking grid."""

    labels: Image
    count: int


@dataclass(frozen=True, eq=False)
class Connectome:
    """Matrices of tracts: `count`, `voxels`, `length` and each map's mean, with `<name>_sd`.

    A pair that no tract joins has a count of 0, and NaN for what would describe the tract.
    """

    matrices: dict[str, Matrix]
    domain: Image
    pairs: Array  # i * regions + j with i <= j, sorted; one entry for each voxel of each pair
    voxels: Array

    def joined(self) -> Array:
        """(pairs, 2): the different targets, numbered from 0, that a tract joins."""
        return np.argwhere(np.triu(self.matrices["count"], 1))

    def pair_masks(self) -> Iterator[Mask]:
        """The white-matter region of each pair of `joined`, on the domain's grid."""
        for first, second in self.joined():
            key = first * len(self.matrices["count"]) + second
            low, high = np.searchsorted(self.pairs, [key, key + 1])
            own = np.zeros(np.count_nonzero(self.domain.data), dtype=bool)
            own[self.voxels[low:high]] = True
            yield unmask(own, self.domain).data

    def pairs_per_voxel(self) -> Image:
        """Map how many pairs' tracts cross each voxel."""
        between = self.pairs % (len(self.matrices["count"]) + 1) != 0
        counts = np.bincount(self.voxels[between], minlength=np.count_nonzero(self.domain.data))
        return unmask(counts, self.domain)

    def pair_table(self, names: Sequence[str]) -> pd.DataFrame:
        """A row for each pair of `joined`, with its value in every matrix."""
        first, second = self.joined().T
        ends = {
            "volume": np.arange(len(first)),
            "first": np.take(names, first),
            "second": np.take(names, second),
        }
        return pd.DataFrame(
            ends | {name: matrix[first, second] for name, matrix in self.matrices.items()}
        )


def only_measured(matrices: Mapping[str, Matrix], measured: Mask) -> dict[str, Matrix]:
    """Set the rows and columns of the regions that were not `measured` to NaN."""
    return {name: np.where(np.outer(measured, measured), m, np.nan) for name, m in matrices.items()}


def _run(
    tracking: Tracking, networks: Sequence[Targets], atlases: Sequence[Targets], threads: int
) -> tuple[list[Tally], list[Reach]]:
    """Track, and tally the paths. Each job borrows a set of counters that no other is using."""

    def reach_of(atlas: Targets) -> Reach:
        labels = atlas.labels.data[tracking.domain.data]
        return Reach(labels, atlas.count, np.flatnonzero((labels > 0) & tracking.white_matter))

    tallies = [
        [Tally(network.labels.data[tracking.domain.data], network.count) for network in networks]
        for _ in range(threads)
    ]
    reaches = [[reach_of(atlas) for atlas in atlases] for _ in range(threads)]
    idle = SimpleQueue[int]()
    for number in range(threads):
        idle.put(number)

    def count(job: Callable[[bool], Iterator[Paths]]) -> None:
        number = idle.get()
        try:
            for paths in job(False):
                for tally in tallies[number]:
                    tally.add(paths)
                for reach in reaches[number]:
                    reach.add(paths)
        finally:
            idle.put(number)

    thread_map(count, tracking.jobs, threads)
    while len(tallies) > 1:
        for total, tally in zip(tallies[0], tallies.pop(), strict=True):
            total.absorb(tally)
        for whole, reach in zip(reaches[0], reaches.pop(), strict=True):
            whole.absorb(reach)
    return tallies[0], reaches[0]


def _mean_and_sd(count: Array, total: Array, squares: Array) -> tuple[Array, Array]:
    mean = total / np.where(count > 0, count, np.nan)
    return mean, np.sqrt(np.maximum(squares - count * mean**2, 0) / np.maximum(count - 1, 1))


def _summarise(tally: Tally, domain: Image, maps: Mapping[str, Image], least: float) -> Connectome:
    regions = tally.totals.shape[1]
    pairs, voxels = tally.crossings(least)

    def by_pair(values: Array | None) -> Array:
        return np.bincount(pairs, values, minlength=regions**2).reshape(regions, regions)

    sizes = by_pair(None)
    count = tally.totals[0] * (sizes > 0)
    upper = {"count": count, "voxels": sizes}
    upper["length"], upper["length_sd"] = _mean_and_sd(
        count, tally.totals[1] * LENGTH_UNIT_MM, tally.totals[2] * LENGTH_UNIT_MM**2
    )
    for name, image in maps.items():
        values = image.data[domain.data][voxels].astype(float)
        known = np.isfinite(values)
        values[~known] = 0
        sums = by_pair(known.astype(float)), by_pair(values), by_pair(values**2)
        upper[name], upper[f"{name}_sd"] = _mean_and_sd(*sums)
    below = np.tri(regions, k=-1, dtype=bool)
    matrices = {name: np.where(below, m.T, m).astype(float) for name, m in upper.items()}
    return Connectome(matrices, domain, pairs, voxels)


def _probability(reach: Reach, seeds_per_voxel: int) -> Matrix:
    regions, homes = reach.counts.shape[1], reach.labels[reach.sources]
    probability = np.full((regions, regions), np.nan)
    for region in np.unique(homes):
        reached = reach.counts[homes == region]
        probability[region - 1] = np.percentile(reached, 90, axis=0) / seeds_per_voxel
    np.fill_diagonal(probability, 0 * probability.diagonal())
    return np.maximum(probability, probability.T)


def in_one_pass(
    tracking: Tracking,
    networks: Sequence[Targets],
    atlases: Sequence[Targets],
    maps: Mapping[str, Image],
    *,
    minimum_fraction: float = 0.0,
    threads: int = 1,
) -> tuple[list[Connectome], list[Matrix]]:
    """The `connectomes` of the networks, and the `connection_probability` of each atlas."""
    tallies, reaches = _run(tracking, networks, atlases, threads)
    least = minimum_fraction * tracking.seeds_per_voxel
    return (
        [_summarise(tally, tracking.domain, maps, least) for tally in tallies],
        [_probability(reach, tracking.seeds_per_voxel) for reach in reaches],
    )


def connectomes(
    tracking: Tracking,
    networks: Sequence[Targets],
    maps: Mapping[str, Image],
    *,
    minimum_fraction: float = 0.0,
    threads: int = 1,
) -> list[Connectome]:
    """Describe the tracts between each network's targets; `maps` are averaged over their voxels.

    NaN in a map is passed over.

    A voxel joins a pair's white-matter region when the pair's tracts cross it more than
    `minimum_fraction` times the seeds that a voxel gets. A pair with no such voxel is not joined.
    """
    return in_one_pass(
        tracking, networks, [], maps, minimum_fraction=minimum_fraction, threads=threads
    )[0]


def connection_probability(tracking: Tracking, targets: Targets, *, threads: int = 1) -> Matrix:
    """The probability that two regions are joined (Bowman 2012, section 2.1).

    For each white-matter voxel of one region, the share of its seeds that reach the other; the
    90th percentile over those voxels; the larger of the two directions. The diagonal is 0. A
    region with no white matter to start from or to reach has NaN.
    """
    return in_one_pass(tracking, [], [targets], {}, threads=threads)[1][0]
