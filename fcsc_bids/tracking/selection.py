"""Choosing streamlines by the regions that they meet."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import kernel
from fcsc_bids.tracking.paths import Paths
from fcsc_bids.tracking.streamlines import Streamlines

Logic = Literal["and", "or"]


@kernel
def _stretches(paths: Paths, labels: Array, between: bool) -> tuple[Array, Array]:
    """Which points to keep, and how many of each streamline's that is."""
    keep, sizes = np.zeros(len(paths.points), dtype=np.bool_), np.zeros(len(paths.seeds), np.int64)
    for n in range(len(paths.seeds)):
        first, last, several = -1, -1, False
        for place in range(paths.offsets[n], paths.offsets[n + 1]):
            label = labels[paths.voxels[place]]
            if label > 0:
                if first < 0:
                    first = place
                last = place
                several = several or label != labels[paths.voxels[first]]
        if first < 0 or (between and not several):
            continue
        if not between:
            first, last = paths.offsets[n], paths.offsets[n + 1] - 1
        keep[first + n : last + n + 2], sizes[n] = True, last - first + 2
    return keep, sizes


def through_regions(labels: Array, logic: Logic) -> Callable[[Paths], Streamlines]:
    """A filter for `streamline_batches`; `labels` gives each domain voxel its region, or 0.

    "or" keeps, whole, what touches any region. "and" keeps what joins two or more, cut to the
    stretch from the first region that it meets to the last.
    """

    def keep(paths: Paths) -> Streamlines:
        points, sizes = _stretches(paths, labels.astype(np.int32, copy=False), logic == "and")
        return Streamlines(paths.points[points], sizes[sizes > 0])

    return keep
