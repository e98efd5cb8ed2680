"""Streamlines as points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fcsc_bids.arrays import Array, Points
from fcsc_bids.threads import chunks, thread_map
from fcsc_bids.tracking.paths import Paths, Tracking


@dataclass(frozen=True, eq=False)
class Streamlines:
    """All points end to end, in world RAS mm, and how many belong to each streamline."""

    points: Points
    sizes: Array

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Array:
        """(streamlines,) index in `points` of each streamline's first point."""
        return np.cumsum(self.sizes) - self.sizes

    @classmethod
    def of(cls, lines: Sequence[Points]) -> "Streamlines":
        """Pack streamlines that are given as one (points, 3) array each."""
        points = np.concatenate([np.zeros((0, 3), dtype=np.float32), *lines])
        return cls(points, np.array([len(line) for line in lines], dtype=np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Streamlines"]) -> "Streamlines":
        """Batches end to end."""
        parts = [cls.of([]), *parts]
        return cls(
            np.concatenate([p.points for p in parts]), np.concatenate([p.sizes for p in parts])
        )

    def lines(self) -> list[Points]:
        """One array for each streamline."""
        return np.split(self.points, self.starts[1:]) if len(self) else []

    def ends(self) -> Array:
        """(streamlines, 2, 3): the first and the last point."""
        return self.points[np.c_[self.starts, self.starts + self.sizes - 1]].astype(float)

    def subset(self, chosen: Array) -> "Streamlines":
        """The streamlines that are chosen by an index array or a mask."""
        sizes = self.sizes[chosen]
        shift = np.repeat(self.starts[chosen] - (np.cumsum(sizes) - sizes), sizes)
        return Streamlines(self.points.take(np.arange(sizes.sum()) + shift, axis=0), sizes)

    def mapped(self, transform: Callable[[Points], Points]) -> "Streamlines":
        """The streamlines with `transform` applied to every point."""
        return Streamlines(transform(self.points).astype(np.float32), self.sizes)


def streamline_batches(
    tracking: Tracking, *, keep: Callable[[Paths], Streamlines] | None = None, threads: int = 1
) -> Iterator[Streamlines]:
    """All streamlines of `tracking`, or what `keep` takes of them, in the order of their seeds."""

    def run(job: Callable[[bool], Iterator[Paths]]) -> list[Streamlines]:
        return [(keep or whole_streamlines)(paths) for paths in job(True)]

    for group in chunks(len(tracking.jobs), 4 * threads):
        for batches in thread_map(run, tracking.jobs[group], threads):
            yield from batches


def collect_streamlines(
    tracking: Tracking, *, keep: Callable[[Paths], Streamlines] | None = None, threads: int = 1
) -> Streamlines:
    """`streamline_batches`, all at once."""
    return Streamlines.joined(list(streamline_batches(tracking, keep=keep, threads=threads)))


def whole_streamlines(paths: Paths) -> Streamlines:
    """Every streamline of a batch."""
    return Streamlines(paths.points, np.diff(paths.offsets) + 1)
