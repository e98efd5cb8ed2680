"""The FC method: from a run's voxels and a label image to regional series and their matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.anatomy.regions import note_regions
from fcsc_bids.arrays import Array, Mask, Matrix
from fcsc_bids.findings import note
from fcsc_bids.functional import connectivity
from fcsc_bids.functional.denoising import Denoiser


@dataclass(frozen=True, eq=False)
class RegionalConnectivity:
    """Regional series and their matrices, with NaN for censored volumes and unmeasured regions."""

    series: Array  # (volumes, regions)
    matrices: dict[str, Matrix]  # `pearson`, `fisherz`, `partial` and `lagged`
    shrunk: bool  # whether `partial` comes from the Ledoit-Wolf covariance


def correlate(series: Array, degrees_of_freedom: int) -> RegionalConnectivity:
    """Make the Pearson, Fisher z, partial and lagged matrices of cleaned (volumes, regions)."""
    regions = int(connectivity.measured_regions(series).sum())
    shrink = connectivity.needs_shrinkage(degrees_of_freedom, regions)
    matrices = {
        "pearson": (pearson := connectivity.pearson(series)),
        "fisherz": connectivity.fisher_z(pearson),
        "partial": connectivity.partial_correlation(series, shrink=shrink),
        "lagged": connectivity.lagged_correlation(series),
    }
    return RegionalConnectivity(series, matrices, shrink)


def regional_series(
    values: Array, regions: Array, covered: Mask, denoiser: Denoiser | None
) -> Array:
    """Average (voxels, volumes) by each voxel's region, from 1, and denoise the `covered` ones."""
    means = connectivity.regional_means(values, regions, len(covered))
    series = np.full(means.shape, np.nan)
    series[:, covered] = denoiser(means[:, covered]) if denoiser else means[:, covered]
    return series


def regional_connectivity(
    values: Array,
    regions: Array,
    names: Sequence[str],
    *,
    covered: Mask | None = None,
    denoiser: Denoiser | None = None,
) -> RegionalConnectivity:
    """Correlate the `regional_series` of a run. Without a `denoiser`, it is taken to be clean.

    `regions` has each voxel's place in `names`, from 1, or 0. By default, all count as `covered`.
    """
    covered = np.ones(len(names), dtype=bool) if covered is None else covered
    series = regional_series(values, regions, covered, denoiser)
    measured = connectivity.measured_regions(series)
    note_regions(names, covered & ~measured, "These ROIs hold no signal", "They are n/a.")
    found = correlate(series, denoiser.degrees_of_freedom if denoiser else len(series) - 1)
    if found.shrunk and not denoiser:  # after denoising, that is the rule
        seen = f"{len(series)} volumes are few for {measured.sum()} ROIs."
        note("warning", seen, "Partial correlations come from the Ledoit-Wolf covariance.")
    return found
