"""Running totals of the streamlines that join a set of regions. No streamline is kept.

All totals are integers, so that they add up alike in any order and on any number of threads.
"""

from typing import Self

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined
from fcsc_bids.tracking.compiling import bare_kernel
from fcsc_bids.tracking.paths import Paths

LENGTH_UNIT_MM = 0.01
_EMPTY = -1
_BLOCK = 8  # voxels in a row, whose counts lie side by side


@inlined
def _row_of(keys: Array, key: int) -> np.uint64:
    """The row of a key in an open-addressed table, or else the empty row where it belongs."""
    last = np.uint64(len(keys) - 1)
    row = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & last
    while keys[row] != key and keys[row] != _EMPTY:
        row = (row + np.uint64(1)) & last
    return row


@bare_kernel
def _pour(source: tuple[Array, Array], table: tuple[Array, Array]) -> int:
    (source_keys, source_counts), (keys, counts), added = source, table, 0
    for n in range(len(source_keys)):
        if source_keys[n] != _EMPTY:
            row = _row_of(keys, source_keys[n])
            added += keys[row] == _EMPTY
            keys[row] = source_keys[n]
            for column in range(_BLOCK):
                counts[row, column] += source_counts[n, column]
    return added


@bare_kernel
def _count(
    paths: Paths,
    start: int,
    labels: Array,
    totals: Array,
    table: tuple[Array, Array],
    filled: int,
    work: Array,
) -> tuple[int, int, int]:
    """Tally from streamline `start` until done, or until `table` needs more room.

    Returns the next streamline, the keys in the table, and the keys that it must have room for.
    `work` is (3, regions), and all -1.
    """
    (keys, counts), regions, voxels = table, totals.shape[1], paths.voxels
    met, first, last, blocks = work[0], work[1], work[2], len(labels) // _BLOCK + 1
    for n in range(start, len(paths.seeds)):
        begin, end, touched = paths.offsets[n], paths.offsets[n + 1], 0
        for place in range(np.uint64(begin), np.uint64(end)):
            region = labels[np.uint32(voxels[place])] - 1
            if region >= 0:
                if first[region] < begin:
                    first[region], met[touched] = place, region
                    touched += 1
                last[region] = place
        needed = filled + (end - begin) * touched * (touched + 1) // 2
        if 2 * needed > len(keys):
            return n, filled, needed
        for a in range(touched):
            for b in range(a, touched):
                i, j = min(met[a], met[b]), max(met[a], met[b])
                low, high = (begin, end) if a == b else (first[met[a]], max(last[i], last[j]) + 1)
                length, pair = 0.0, (i * regions + j) * blocks
                for place in range(np.uint64(low), np.uint64(high)):
                    length += paths.steps[place]
                    voxel = np.uint32(voxels[place])
                    row = _row_of(keys, pair + voxel // _BLOCK)
                    filled += keys[row] == _EMPTY
                    keys[row] = pair + voxel // _BLOCK
                    counts[row, voxel % _BLOCK] += 1
                units = int(length / LENGTH_UNIT_MM + 0.5)
                totals[0, i, j] += 1
                totals[1, i, j] += units
                totals[2, i, j] += units * units
    return len(paths.seeds), filled, filled


@bare_kernel
def _count_reach(paths: Paths, labels: Array, rows: Array, reach: Array, latest: Array) -> None:
    for n in range(len(paths.seeds)):
        row = rows[paths.seeds[n]]
        if row >= 0:
            for place in range(np.uint64(paths.offsets[n]), np.uint64(paths.offsets[n + 1])):
                region = labels[np.uint32(paths.voxels[place])] - 1
                if region >= 0 and latest[region] != n:
                    latest[region] = n
                    reach[row, region] += 1


def _table(rows: int) -> tuple[Array, Array]:
    return np.full(rows, _EMPTY, dtype=np.int64), np.zeros((rows, _BLOCK), dtype=np.int32)


class Tally:
    """Totals for one set of regions.

    A pair's tract is the stretch from one region to the other, the parts inside both included.
    The diagonal takes every streamline that touches the region, whole.
    """

    def __init__(self, labels: Array, regions: int) -> None:
        """`labels` gives each voxel of the domain its region, from 1, or 0."""
        self.labels = labels.astype(np.int32)
        self.totals = np.zeros((3, regions, regions), dtype=np.int64)  # count, length, its square
        self._table, self._filled = _table(1 << 12), 0

    def _make_room(self, keys: int) -> None:
        if 2 * keys > len(self._table[0]):
            larger = _table(1 << int(2 * keys).bit_length())
            _pour(self._table, larger)
            self._table = larger

    def add(self, paths: Paths) -> None:
        """Count a batch."""
        done = 0
        while done < len(paths.seeds):
            work = np.full(self.totals.shape[:2], -1, dtype=np.int64)
            done, self._filled, needed = _count(
                paths, done, self.labels, self.totals, self._table, self._filled, work
            )
            self._make_room(needed)

    def absorb(self, other: Self) -> None:
        """Add another thread's totals."""
        self.totals += other.totals
        self._make_room(self._filled + other._filled)
        self._filled += _pour(other._table, self._table)

    def crossings(self, more_than: float) -> tuple[Array, Array]:
        """Sorted pairs (i * regions + j, with i <= j) and the voxels that they cross that often."""
        keys, counts = self._table
        rows = np.flatnonzero(keys != _EMPTY)
        rows = rows[np.argsort(keys[rows])]
        pairs, blocks = np.divmod(keys[rows], len(self.labels) // _BLOCK + 1)
        which, columns = np.nonzero(counts[rows] > more_than)
        return pairs[which], blocks[which] * _BLOCK + columns


class Reach:
    """(sources, regions) counts of the streamlines from each source voxel that reach a region."""

    def __init__(self, labels: Array, regions: int, sources: Array) -> None:
        self.labels, self.sources = labels.astype(np.int32), sources
        self.counts = np.zeros((len(sources), regions), dtype=np.int32)
        self._rows = np.full(len(labels), -1, dtype=np.int32)
        self._rows[sources] = np.arange(len(sources))

    def add(self, paths: Paths) -> None:
        """Count a batch."""
        latest = np.full(self.counts.shape[1], -1, dtype=np.int64)
        _count_reach(paths, self.labels, self._rows, self.counts, latest)

    def absorb(self, other: Self) -> None:
        """Add another thread's counts."""
        self.counts += other.counts
