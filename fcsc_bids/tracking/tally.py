"""Running totals of the streamlines that join a set of regions. No streamline is kept.

All totals are integers, so that they add up alike in any order and on any number of threads.
"""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.threads import inlined, kernel
from fcsc_bids.tracking.paths import Paths

LENGTH_UNIT_MM = 0.01
_EMPTY = -1


@inlined
def _add(table: Array, key: int, amount: int) -> int:
    """Add to a key's count in an open-addressed table of (key, count); 1 if the key is new."""
    last = len(table) - 1
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & last
    while table[slot, 0] != key:
        if table[slot, 0] == _EMPTY:
            table[slot, 0], table[slot, 1] = key, amount
            return 1
        slot = (slot + 1) & last
    table[slot, 1] += amount
    return 0


@kernel
def _pour(source: Array, table: Array) -> int:
    added = 0
    for slot in range(len(source)):
        if source[slot, 0] != _EMPTY:
            added += _add(table, source[slot, 0], source[slot, 1])
    return added


@kernel
def _count(
    paths: Paths,
    start: int,
    labels: Array,
    totals: Array,
    rows: Array,
    reach: Array,
    table: Array,
    filled: int,
) -> tuple[int, int, int]:
    """Tally from streamline `start` until done, or until `table` needs more room.

    Returns the next streamline, the keys in the table, and the keys that it must have room for.
    """
    regions, voxels = totals.shape[1], paths.voxels
    met = np.empty(regions, dtype=np.int64)
    first, last = np.full(regions, -1, dtype=np.int64), np.empty(regions, dtype=np.int64)
    for n in range(start, len(paths.seeds)):
        begin, end, touched = paths.offsets[n], paths.offsets[n + 1], 0
        for place in range(begin, end):
            region = labels[voxels[place]] - 1
            if region >= 0:
                if first[region] < begin:
                    first[region], met[touched] = place, region
                    touched += 1
                last[region] = place
        needed = filled + (end - begin) * touched * (touched + 1) // 2
        if len(table) > 0 and 2 * needed > len(table):
            return n, filled, needed
        row = rows[paths.seeds[n]]
        for a in range(touched):
            if row >= 0:
                reach[row, met[a]] += 1
            for b in range(a, touched):
                i, j = min(met[a], met[b]), max(met[a], met[b])
                low, high = (begin, end) if a == b else (first[met[a]], max(last[i], last[j]) + 1)
                length = 0.0
                for place in range(low, high):
                    length += paths.steps[place]
                units = int(length / LENGTH_UNIT_MM + 0.5)
                totals[0, i, j] += 1
                totals[1, i, j] += units
                totals[2, i, j] += units * units
                if len(table) > 0:
                    pair = (i * regions + j) * len(labels)
                    for place in range(low, high):
                        filled += _add(table, pair + voxels[place], 1)
    return len(paths.seeds), filled, filled


class Tally:
    """Totals for one set of regions.

    A pair's tract is the stretch from one region to the other, the parts inside both included.
    The diagonal takes every streamline that touches the region, whole.
    """

    def __init__(self, labels: Array, regions: int, *, sources: Array, by_voxel: bool) -> None:
        """`labels` gives each voxel of the domain its region, from 1, or 0.

        Where the streamlines from each of the voxels `sources` go is counted apart.
        """
        self.labels = labels.astype(np.int32)
        self.totals = np.zeros((3, regions, regions), dtype=np.int64)  # count, length, its square
        self.reach = np.zeros((len(sources), regions), dtype=np.int32)
        self._rows = np.full(len(labels), -1, dtype=np.int32)
        self._rows[sources] = np.arange(len(sources))
        self._table = np.full((1 << 16 if by_voxel else 0, 2), _EMPTY, dtype=np.int64)
        self._filled = 0

    def _make_room(self, keys: int) -> None:
        if 2 * keys > len(self._table):
            larger = np.full((1 << int(2 * keys).bit_length(), 2), _EMPTY, dtype=np.int64)
            _pour(self._table, larger)
            self._table = larger

    def add(self, paths: Paths) -> None:
        """Count a batch."""
        done = 0
        while done < len(paths.seeds):
            done, self._filled, needed = _count(
                paths,
                done,
                self.labels,
                self.totals,
                self._rows,
                self.reach,
                self._table,
                self._filled,
            )
            self._make_room(needed)

    def absorb(self, other: "Tally") -> None:
        """Add another thread's totals."""
        self.totals += other.totals
        self.reach += other.reach
        self._make_room(self._filled + other._filled)
        self._filled += _pour(other._table, self._table)

    def crossings(self, more_than: float) -> tuple[Array, Array, Array]:
        """Pairs (i * regions + j, with i <= j), voxels and counts, sorted, over a threshold."""
        entries = self._table[(self._table[:, 0] != _EMPTY) & (self._table[:, 1] > more_than)]
        keys, counts = entries[np.argsort(entries[:, 0])].T
        return *np.divmod(keys, max(len(self.labels), 1)), counts
