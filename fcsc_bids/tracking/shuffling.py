"""Streamlines in random order, so that the first N of a file are a sample of the whole brain.

MRtrix3's tools and viewers count on that. Our trackers seed block by block, which is faster. Each
streamline therefore draws a random key, and they are sorted by key through a temporary file.
"""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import IO

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.tracking.streamlines import Streamlines

_POINTS_IN_MEMORY = 1 << 20
_POINT_BYTES = 12
_SEED = 0


def random_order(count: int) -> Array:
    """The indices of `count` streamlines, in the order in which `shuffled` yields them."""
    return np.argsort(np.random.default_rng(_SEED).random(count), kind="stable")


@dataclass(frozen=True, eq=False)
class _SortedRun:
    """Streamlines that lie in a file in the order of their keys."""

    keys: Array
    offsets: Array  # the byte at which each begins, and that at which the last ends

    @classmethod
    def write(cls, file: IO[bytes], streamlines: Streamlines, keys: Array) -> "_SortedRun":
        order = np.argsort(keys, kind="stable")
        streamlines, start = streamlines.subset(order), file.tell()
        file.write(np.ascontiguousarray(streamlines.points, dtype=np.float32).data)
        return cls(keys[order], start + _POINT_BYTES * np.r_[0, np.cumsum(streamlines.sizes)])

    def read(self, file: IO[bytes], low: float, high: float) -> tuple[Streamlines, Array]:
        """The streamlines whose keys are from `low` to under `high`, and those keys."""
        first, last = np.searchsorted(self.keys, [low, high])
        offsets = self.offsets[first : last + 1]
        file.seek(offsets[0])
        points = np.frombuffer(file.read(offsets[-1] - offsets[0]), np.float32).reshape(-1, 3)
        return Streamlines(points, np.diff(offsets) // _POINT_BYTES), self.keys[first:last]


def _gathered(batches: Iterable[Streamlines]) -> Iterator[Streamlines]:
    """Small batches joined into ones of about `_POINTS_IN_MEMORY` points."""
    held, points = [], 0
    for batch in batches:
        held.append(batch)
        if (points := points + len(batch.points)) >= _POINTS_IN_MEMORY:
            yield Streamlines.joined(held)
            held, points = [], 0
    if points:
        yield Streamlines.joined(held)


def shuffled(batches: Iterable[Streamlines]) -> Iterator[Streamlines]:
    """Batches of the streamlines in `random_order`, however they were batched before.

    Memory holds 16 bytes for each streamline, and the temporary file 12 for each point.
    """
    random = np.random.default_rng(_SEED)
    with tempfile.TemporaryFile() as file:
        runs = [_SortedRun.write(file, b, random.random(len(b))) for b in _gathered(batches)]
        for low, high in pairwise(np.linspace(0, 1, len(runs) + 1)):
            parts, keys = zip(*(run.read(file, low, high) for run in runs), strict=True)
            yield Streamlines.joined(parts).subset(np.argsort(np.concatenate(keys), kind="stable"))
