"""Two ways to resample a design under the null hypothesis: permutations, and flips of sign.

Permuting is right for errors of any shape, if all people's have one distribution. Flipping is
right for any variances and any correlation within a family, if the errors are symmetric. Unless
the errors are known to be near enough to that, a test is run both ways and the larger p counts.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.networks.statistics.design import Design
from fcsc_bids.networks.statistics.permutations import (
    all_arrangements,
    count_arrangements,
    random_permutations,
)
from fcsc_bids.threads import chunks

_FEWEST_PEERS = 4  # blocks of one size that are needed for those to be exchanged whole


@dataclass(frozen=True, eq=False)
class Resamples:
    """`table` is (resamples, rows), of row numbers or of signs. Its first row changes nothing."""

    table: Array
    flips: bool
    exhaustive: bool

    def __len__(self) -> int:
        return len(self.table)

    def apply(self, columns: Array, which: slice) -> Array:
        """(resamples, columns, rows): the (rows, columns) under some of the resamples."""
        if self.flips:
            return self.table[which, None] * columns.T
        return np.ascontiguousarray(columns.T[:, self.table[which]].swapaxes(0, 1))

    @cached_property
    def key(self) -> tuple[int, int]:
        """Equal for the resamples of two tests that can be corrected for together."""
        return len(self), zlib.crc32(self.table.tobytes()) if self.exhaustive else 0

    def smallest_p(self, basis: Array) -> float:
        """The share of resamples that leave the tested `basis` alone, and so tie with the data."""
        first = min(len(self), 5001)
        kept = [((self.apply(basis, b) @ basis) ** 2).sum(axis=(1, 2)) for b in chunks(first, 64)]
        ties = np.count_nonzero(np.concatenate(kept)[:first] > basis.shape[1] - 1e-9)
        return float(ties / (first if ties > 1 else len(self)))


def block_permutations(blocks: Array, count: int, random: np.random.Generator) -> Array:
    """(count, rows) permutations that exchange whole blocks of one size, and shuffle within each.

    Blocks of a rare size would hardly move, so their rows are shuffled among each other.
    """
    sizes = np.bincount(blocks)
    strata = np.where(np.bincount(sizes)[sizes] >= _FEWEST_PEERS, sizes, 0)[blocks]
    units = np.unique(np.where(strata, blocks, -1), return_inverse=True)[1]
    places = random.permuted(np.tile(np.arange(units.max() + 1), (count, 1)), axis=1)
    keys = strata * len(blocks) + places[:, units] + random.random((count, len(blocks)))
    permutations = np.empty((count, len(blocks)), dtype=np.int32)
    permutations[:, np.argsort(strata, kind="stable")] = np.argsort(keys, axis=1)
    return permutations


def permutations_of(design: Design, count: int, seed: int) -> Resamples:
    """`count` random permutations, or every distinct one if there are no more than that."""
    within, unrelated = design.kind == "within", design.families.max() + 1 == len(design)
    if within or unrelated:
        blocks = design.people if within else np.zeros(len(design), int)
        rows = np.c_[design.tested.columns, design.nuisance].round(12)
        labels = pd.factorize(np.unique(rows, axis=0, return_inverse=True)[1].ravel())[0]
        if count_arrangements(labels, blocks) <= count:
            return Resamples(all_arrangements(labels, blocks), flips=False, exhaustive=True)
    random = np.random.default_rng([seed, 40])
    if within:
        table = random_permutations(design.people, count, random)
    else:
        blocks = design.families if design.kind == "between" else design.people
        drawn = [block_permutations(blocks, n.stop - n.start, random) for n in chunks(count, 1024)]
        table = np.vstack([np.arange(len(design), dtype=np.int32), *drawn])
    return Resamples(table, flips=False, exhaustive=False)


def sign_flips_of(design: Design, count: int, seed: int) -> Resamples:
    """`count` random flips of whole families, or every one if there are no more than that."""
    families = int(design.families.max()) + 1
    if exhaustive := 2**families <= count:
        flipped = np.arange(2**families)[:, None] >> np.arange(families) & 1
    else:
        random = np.random.default_rng([seed, 41])
        flipped = random.integers(2, size=(count + 1, families), dtype=np.int8)
        flipped[0] = 0
    signs = 1 - 2 * flipped.astype(np.int8)
    return Resamples(signs[:, design.families], flips=True, exhaustive=exhaustive)
