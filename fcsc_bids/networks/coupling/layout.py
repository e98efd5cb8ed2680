"""Where the regions lie: their distances, their hemispheres and their mirror images."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fcsc_bids.arrays import Array, Mask, Matrix, Points
from fcsc_bids.findings import note
from fcsc_bids.networks.coactivation.agreement import twins
from fcsc_bids.networks.statistics.permutations import random_permutations

SAME_HEMISPHERE, ACROSS, HOMOTOPIC = range(3)


@dataclass(frozen=True, eq=False)
class Layout:
    """(regions, 3) centroids in mm, with the midline at x = 0. A row of NaN has no place."""

    centres: Points

    def among(self, regions: Mask) -> "Layout":
        """The layout of some of the regions."""
        return Layout(self.centres[regions])

    @cached_property
    def distances(self) -> Matrix:
        """(regions, regions) straight-line distances in mm."""
        return cdist(self.centres, self.centres)

    @cached_property
    def mirror_distances(self) -> Matrix:
        """(regions, regions) mm from one region to the other's mirror image."""
        return cdist(self.centres, self.centres * [-1, 1, 1])

    @cached_property
    def is_left(self) -> Mask:
        """(regions,) whether each lies in the left hemisphere."""
        return self.centres[:, 0] < 0

    @cached_property
    def homotopic(self) -> Array:
        """(pairs, 2) left and right regions that are each other's nearest in the mirror."""
        pairs = twins(self.centres)
        return pairs[self.is_left[pairs[:, 0]] & ~self.is_left[pairs[:, 1]]]

    @cached_property
    def pair_kinds(self) -> Matrix:
        """(regions, regions) of `SAME_HEMISPHERE`, `ACROSS` or `HOMOTOPIC`."""
        kinds = np.where(self.is_left[:, None] == self.is_left, SAME_HEMISPHERE, ACROSS)
        left, right = self.homotopic.T
        kinds[left, right] = kinds[right, left] = HOMOTOPIC
        return kinds

    def note_if_one_sided(self) -> None:
        """Raise a finding if no region has a mirror image, as when x is not in MNI space."""
        if not len(self.homotopic):
            seen = "No region has a mirror image across x = 0, where the midline is taken to be."
            note("warning", seen, "Coupling's null keeps distance, but not left-right symmetry.")

    def symmetric_permutations(self, count: int, random: np.random.Generator) -> Array:
        """(1 + count, regions): the identity, then permutations within each hemisphere.

        Homotopic regions move as a pair, so a symmetric matrix stays symmetric.
        """
        left, right = self.homotopic.T
        blocks = self.is_left + 2 * np.isin(np.arange(len(self.centres)), self.homotopic)
        orders = random_permutations(blocks, count, random)
        partner = np.zeros(len(blocks), dtype=int)
        partner[left] = right
        orders[:, right] = partner[orders[:, left]]
        return orders
