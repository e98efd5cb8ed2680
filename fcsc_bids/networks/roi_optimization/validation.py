"""The paper's checks of optimised ROIs against what the optimisation never saw (section 3.4)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.resources.atlases import schaefer_tian
from fcsc_bids.tracking.streamlines import Streamlines

NUCLEI = ("amygdala", "hippocampus", "thalamus", "caudate", "putamen", "pallidum")


def nuclei_of_side(side: str) -> Image:
    """`NUCLEI` of the "L" or "R" hemisphere, numbered from 1, in the template."""
    atlas = schaefer_tian()
    numbers = [
        next(
            (n for n, kind in enumerate(NUCLEI, 1) if name.startswith(kind) and name[-1] == side), 0
        )
        for name in atlas.names
    ]
    return atlas.painted(np.array(numbers, dtype=np.int8))


def subcortical_pattern(bundle: Streamlines, nuclei: Image) -> Array:
    """Which of `NUCLEI` any streamline of a template-space bundle enters."""
    return np.isin(np.arange(1, len(NUCLEI) + 1), sample(nuclei, bundle.points, order=0))


def bundle_measures(bundle: Streamlines, maps: Mapping[str, Image]) -> dict[str, float]:
    """The mean `length_mm` of the streamlines, and each map's mean along them; NaN with none."""
    inside = np.ones(len(bundle.points), dtype=bool)
    inside[bundle.starts] = False
    heads, tails = bundle.points[inside], bundle.points[np.roll(inside, -1)]
    steps = np.linalg.norm(heads - tails, axis=1)
    if not steps.any():
        return dict.fromkeys(["length_mm", *maps], np.nan)
    means = {
        name: float(np.average(sample(image, (heads + tails) / 2), weights=steps))
        for name, image in maps.items()
    }
    return {"length_mm": float(steps.sum(dtype=float)) / len(bundle), **means}


def pattern_distance(patterns: Array) -> float:
    """The mean L1 distance between two subjects' rows of (subjects, nuclei)."""
    count, have = len(patterns), patterns.sum(axis=0)
    return float(2 * (have * (count - have)).sum() / (count * (count - 1))) if count > 1 else np.nan


def connectivity_variance(before: Array, after: Array) -> pd.DataFrame:
    """Each ROI pair's variance over subjects, from (subjects, ROIs, ROIs) correlations.

    `p` tests, paired by subject, whether the squared departures from the mean changed.
    """
    rows = []
    for first, second in zip(*np.triu_indices(before.shape[1], 1), strict=True):
        values = np.c_[before[:, first, second], after[:, first, second]]
        values = values[np.isfinite(values).all(axis=1)]
        if len(values) > 1:
            squares = (values - values.mean(axis=0)) ** 2
            changed = np.ptp(squares[:, 0] - squares[:, 1]) > 1e-12
            p = scipy.stats.ttest_rel(*squares.T).pvalue if changed else np.nan
            rows.append((first, second, *values.var(axis=0, ddof=1), p))
    return pd.DataFrame(rows, columns=["first", "second", "variance_before", "variance_after", "p"])
