"""Means over scans and over subjects, of matrices and maps with parts that were not measured."""

from collections.abc import Iterable, Sequence

import numpy as np

from fcsc_bids.arrays import Array, Matrix


def pool(matrices: Sequence[Matrix]) -> Matrix | None:
    """The mean of those that measured each pair; None if there is no matrix."""
    if not matrices:
        return None
    measured = np.isfinite(matrices).sum(axis=0)
    return np.nansum(matrices, axis=0) / np.where(measured > 0, measured, np.nan)


def fixed_effects(z_maps: Iterable[Array], *, least_share: float = 0.0) -> Array:
    """Stouffer's z, of maps that are 0 where unmeasured; 0 where under `least_share` measured."""
    total, measured, count = np.zeros(()), np.zeros(()), 0
    for z in z_maps:
        total, measured, count = total + z, measured + (z != 0), count + 1
    return np.where(measured >= least_share * count, total / np.sqrt(np.maximum(measured, 1)), 0)


class MeanCorrelation:
    """The group's correlation matrix, averaged as Fisher z over the subjects who have each pair."""

    def __init__(self, regions: int) -> None:
        self._total = np.zeros((regions, regions))
        self._count = np.zeros((regions, regions), dtype=np.int32)
        self.subjects = 0

    def add(self, correlation: Matrix) -> None:
        """Add one subject's (regions, regions) correlations, with NaN for unmeasured pairs."""
        self._total += np.arctanh(np.clip(np.nan_to_num(correlation), -0.9999, 0.9999))
        self._count += np.isfinite(correlation)
        self.subjects += 1

    def result(self) -> Matrix | None:
        """NaN for a region that under half of the subjects have; None if there were no subjects."""
        enough = 2 * self._count.diagonal() >= self.subjects
        known = np.outer(enough, enough) & (self._count > 0)
        return (
            np.tanh(self._total / np.where(known, self._count, np.nan)) if self.subjects else None
        )
