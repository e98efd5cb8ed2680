"""What awFC needs of one subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fcsc_bids.arrays import Array, Mask, Matrix
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.functional.connectivity import (
    MAXIMUM_LAG,
    join_runs,
    lagged_correlation,
    measured_regions,
    needs_shrinkage,
    partial_correlation,
)

Measure = Literal["lagged", "partial"]
MINIMUM_REGIONS = 4
MINIMUM_VOLUMES = 16


@dataclass(frozen=True, eq=False)
class Subject:
    """Series and matrices over the subject's measured regions only."""

    measured: Mask  # over all regions
    series: Array  # standardised and pooled; NaN rows are gaps
    correlation: Matrix  # signed
    halves: tuple[Matrix, Matrix]  # `connectivity` of the first and second half of every run
    prior: Matrix

    @property
    def connectivity(self) -> Matrix:
        """`correlation` with negatives set to 0; 1 minus this is the paper's f."""
        return np.maximum(self.correlation, 0)

    def restrict(self, matrix: Matrix) -> Matrix:
        """From all regions to the measured ones."""
        return matrix[np.ix_(self.measured, self.measured)]

    def expand(self, matrix: Matrix) -> Matrix:
        """From the measured regions to all, with NaN for the rest."""
        full = np.full((len(self.measured),) * 2, np.nan, dtype=np.float32)
        full[np.ix_(self.measured, self.measured)] = matrix
        return full


def clean_series(
    series: Array, drifts: Array | None = None, *, global_signal: bool = True
) -> Array:
    """Regress out (volumes, n) `drifts` and the mean over regions. What is NaN stays so."""
    measured = measured_regions(series)
    cleaned = np.full(series.shape, np.nan)
    if measured.any():
        rows = np.isfinite(series[:, measured][:, 0])
        centred = series[np.ix_(rows, measured)] - series[np.ix_(rows, measured)].mean(axis=0)
        design = np.c_[
            np.ones(len(series)), np.zeros((len(series), 0)) if drifts is None else drifts
        ][rows]
        if global_signal:
            design = np.c_[design, centred.mean(axis=1) / centred.std()]
        cleaned[np.ix_(rows, measured)] = centred - design @ np.linalg.lstsq(design, centred)[0]
    return cleaned


def _halves(run: Array) -> list[Array]:
    kept = np.flatnonzero(np.isfinite(run).any(axis=1))
    return np.split(run, [kept[len(kept) // 2]])


def prepare_subject(
    runs: Sequence[Array],
    prior: Matrix | None,
    *,
    measure: Measure = "lagged",
    maximum_lag: int = MAXIMUM_LAG,
) -> Subject:
    """Pool cleaned (volumes, regions) runs. With no `prior`, anatomy plays no part."""
    measured = np.all([measured_regions(run) for run in runs], axis=0)
    volumes = sum(int(np.isfinite(run).any(axis=1).sum()) for run in runs)
    if measured.sum() < MINIMUM_REGIONS or volumes < MINIMUM_VOLUMES:
        raise TooLittleDataError(
            f"has {measured.sum()} measured regions and {volumes} volumes",
            f"Clustering needs {MINIMUM_REGIONS} regions and {MINIMUM_VOLUMES} volumes.",
        )
    runs = [run[:, measured] for run in runs]

    def correlate(series: Array) -> Matrix:
        if measure == "partial":
            shrink = needs_shrinkage(volumes // 2, series.shape[1])
            matrix = partial_correlation(series, shrink=shrink)
        else:
            matrix = lagged_correlation(series, maximum_lag=maximum_lag)
        return np.nan_to_num(matrix).astype(np.float32)

    series = join_runs(runs)
    first, second = (join_runs(parts) for parts in zip(*map(_halves, runs), strict=True))
    prior = np.zeros((len(measured),) * 2) if prior is None else prior
    return Subject(
        measured,
        series.astype(np.float32),
        correlate(series),
        (np.maximum(correlate(first), 0), np.maximum(correlate(second), 0)),
        prior[np.ix_(measured, measured)].astype(np.float32),
    )
