"""What every tracker produces: streamlines as the voxels that they cross."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Image

BATCH_SEEDS = 4096
MAXIMUM_LENGTH_MM = 250.0


class Paths(NamedTuple):
    """A batch of streamlines. Voxels are numbered in C order within the tracker's domain."""

    offsets: Array  # streamline n crosses voxels[offsets[n]:offsets[n + 1]]
    voxels: Array
    steps: Array  # mm travelled in each of those voxels
    seeds: Array  # the voxel that each streamline started from
    points: Array  # world mm, one more for each streamline than it has voxels; or empty


@dataclass(frozen=True, eq=False)
class Tracking:
    """Tracking that is ready to run, cut into jobs that do not depend on each other.

    A job's argument says whether points are wanted.
    """

    domain: Image  # the voxels that a streamline may enter
    white_matter: Mask  # which of those are white matter, and are seeded
    seeds_per_voxel: int  # over all iterations
    jobs: Sequence[Callable[[bool], Iterator[Paths]]]


def random_seeds(voxels: Array, count: int, random: np.random.Generator) -> Array:
    """`count` points within each of (n, 3) voxels, in voxel coordinates."""
    return (
        np.repeat(voxels, count, axis=0) + (random.random((count * len(voxels), 3)) - 0.5) * 0.999
    )


def voxel_numbers(domain: Image) -> Array:
    """The number of each voxel within `domain`, and -1 outside it."""
    numbers = np.full(domain.data.shape, -1, dtype=np.int32)
    numbers[domain.data] = np.arange(np.count_nonzero(domain.data))
    return numbers
