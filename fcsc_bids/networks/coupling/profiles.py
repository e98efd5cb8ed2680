"""A scan's FC with its reliability, by which coupling is freed of the scan's length."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fcsc_bids.arrays import Array, Mask, Matrix
from fcsc_bids.findings import listed, note
from fcsc_bids.functional.connectivity import fisher_z, pearson
from fcsc_bids.networks.coupling.measures import row_products, symmetric, unit_profiles

SPLITS = 4
LEAST_RELIABILITY = 0.25  # under it, the correction would more than double rho, and its noise


def _z(correlation: Matrix) -> Matrix:
    return symmetric(fisher_z(correlation))


def _agreement(halves: Array) -> float:
    """The mean correlation of a row's two halves, from (splits, 2, regions, regions); 0 or more."""
    profiles = unit_profiles(halves)
    return max(float(row_products(profiles[:, 0], profiles[:, 1]).mean()), 0.0)


@dataclass(frozen=True, eq=False)
class ScanFc:
    """Fisher z matrices, with an empty diagonal and NaN for a region that was not measured."""

    whole: Matrix
    halves: Array  # (splits, 2, regions, regions); `whole` twice if the series is not known
    reliability: float = np.nan  # of the ranks in a row of `whole`; NaN if the series is not known
    agreement: float = 1.0  # Pearson's r between a row's two halves, but at least the floor

    @classmethod
    def from_correlation(cls, correlation: Matrix) -> "ScanFc":
        """FC from Pearson's r alone, which cannot be corrected."""
        whole = _z(correlation)
        return cls(whole, np.array([[whole, whole]]))

    @classmethod
    def from_series(cls, series: Array) -> "ScanFc":
        """FC from a (volumes, regions) series, with NaN as in `functional.connectivity`.

        Each half is one stretch of time, wrapped around at the end: alternate volumes would share
        their noise. The halves' agreement gives the whole's reliability by Spearman and Brown.
        """
        whole, rows = _z(pearson(series)), series[np.isfinite(series).any(axis=1)]
        starts = np.arange(SPLITS) * len(rows) // (2 * SPLITS)
        parts = (np.array_split(np.roll(rows, start, axis=0), 2) for start in starts)
        halves = np.nan_to_num([[_z(pearson(half)) for half in pair] for pair in parts])
        measured = np.flatnonzero(np.isfinite(whole).sum(axis=1) > 1)
        if len(measured) < 3:
            return cls(whole, halves, 0.0)
        known = halves[..., measured[:, None], measured]
        ranks, values = (_agreement(m) for m in (scipy.stats.rankdata(known, axis=-1), known))
        floor = LEAST_RELIABILITY / (2 - LEAST_RELIABILITY)
        return cls(whole, halves, 2 * ranks / (1 + ranks), max(values, floor))

    def among(self, regions: Mask) -> "ScanFc":
        """The scan's FC, cut to some of the regions."""
        rows, columns = np.ix_(regions, regions)
        return replace(
            self, whole=self.whole[rows, columns], halves=self.halves[..., rows, columns]
        )

    def disattenuated(self, rho: Array) -> Array:
        """Correlations with `whole`, as they would be with noise-free FC (Spearman 1904)."""
        if np.isnan(self.reliability):
            return rho
        return np.clip(rho / np.sqrt(max(self.reliability, LEAST_RELIABILITY)), -1, 1)


def note_unreliable(reliabilities: Mapping[str, float]) -> None:
    """Raise a finding that names the scans whose FC is too noisy to be corrected in full."""
    if noisy := [name for name, value in reliabilities.items() if value < LEAST_RELIABILITY]:
        note(
            "warning",
            f"The FC of {listed(noisy)} has a reliability under {LEAST_RELIABILITY}.",
            "Its coupling was corrected only in part, and reads too low. Scan for longer.",
        )
