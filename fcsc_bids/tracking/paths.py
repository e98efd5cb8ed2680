"""What every tracker produces: streamlines as the voxels that they cross."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Image

BATCH_SEEDS = 4096
MAXIMUM_LENGTH_MM = 250.0
_SEED_BLOCK_MM = 8


class Paths(NamedTuple):
    """A batch of streamlines. Voxels are numbered in C order within the tracker's domain."""

    offsets: Array  # streamline n crosses voxels[offsets[n]:offsets[n + 1]]
    voxels: Array
    steps: Array  # mm travelled in each of those voxels
    seeds: Array  # the voxel that each streamline started from
    points: Array  # world mm, one more for each streamline than it has voxels; or empty

    @classmethod
    def room_for(cls, streamlines: int, longest: int, *, keep_points: bool) -> "Paths":
        """Empty paths for a kernel to fill. Memory that it does not reach is never claimed."""
        visits = streamlines * longest + 1
        return cls(
            np.zeros(streamlines + 1, dtype=np.int64),
            np.empty(visits, dtype=np.int32),
            np.empty(visits, dtype=np.float32),
            np.empty(streamlines, dtype=np.int32),
            np.empty((visits + streamlines if keep_points else 0, 3), dtype=np.float32),
        )

    def first(self, count: int) -> "Paths":
        """A copy of that many streamlines."""
        end = self.offsets[count]
        parts = self.offsets[: count + 1], self.voxels[:end], self.steps[:end], self.seeds[:count]
        return Paths(*(part.copy() for part in (*parts, self.points[: end + count])))


@dataclass(frozen=True, eq=False)
class Tracking:
    """Tracking that is ready to run, cut into jobs that do not depend on each other.

    A job's argument says whether points are wanted.
    """

    domain: Image  # the voxels that a streamline may enter
    white_matter: Mask  # which of those are white matter, and are seeded
    seeds_per_voxel: int  # over all iterations
    jobs: Sequence[Callable[[bool], Iterator[Paths]]]

    def remembered(self) -> "Tracking":
        """A copy whose jobs cache their streamlines, so that a second pass tracks nothing."""

        def remember(job: Callable[[bool], Iterator[Paths]]) -> Callable[[bool], Iterator[Paths]]:
            batches = cache(lambda keep_points: list(job(keep_points)))
            return lambda keep_points: iter(batches(keep_points))

        return replace(self, jobs=[remember(job) for job in self.jobs])


def block_order(voxels: Array, domain: Image) -> Array:
    """An order of (n, 3) seed voxels by block, so that the voxels crossed stay in the cache."""
    return np.lexsort((voxels * domain.grid.spacing // _SEED_BLOCK_MM).T)


def voxel_numbers(domain: Image) -> Array:
    """The number of each voxel within `domain`, and -1 outside it."""
    numbers = np.full(domain.data.shape, -1, dtype=np.int32)
    numbers[domain.data] = np.arange(np.count_nonzero(domain.data))
    return numbers
