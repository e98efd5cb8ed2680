"""Whether fibres locate an ROI at its place.

The test is on what fibres add to direction-free streamlines in each subject. The subjects must
agree on that better at their starts than at rival starts, 15 mm away by default.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import scipy
from scipy.spatial.distance import cdist

from fcsc_bids.arrays import Array
from fcsc_bids.networks.roi_optimization.fibre_sites import (
    RIVAL_DISTANCE,
    FibreSites,
    Surroundings,
    support_radius_mm,
)
from fcsc_bids.networks.roi_optimization.search import SAME_BUNDLE, compared_pairs

ALPHA = 0.01  # the false discovery rate over the ROIs
NULL_DRAWS = 9999
# In a large group any leftover is significant, so these two limit the size of the effect.
LEAST_DEPARTURE = 0.05  # direction-free tractograms give about 0.01, and real ones 0.1 to 0.3
MOST_RIVALS = 0.15  # a third of the rivals are nearer the right place than a start 15 mm off
_FAILURES = {
    "untested": "too few subjects have fibres there",
    "shape": "the bundles are those that the white matter's shape gives without any fibres",
    "place": "the fibres are not shown to agree better than from starts {mm:g} mm away",
}


def rival_distance_mm(search_radius_mm: float) -> float:
    """How far the rival starts lie from a start."""
    return RIVAL_DISTANCE * support_radius_mm(search_radius_mm)


def failure_reason(failure: str, search_radius_mm: float) -> str:
    """A value of the column `failed`, as a clause."""
    return _FAILURES[failure].format(mm=rival_distance_mm(search_radius_mm))


@dataclass(frozen=True)
class RoiTest:
    """One ROI against its controls. `p` is 1 where `departure` or `better_rivals` fails."""

    departure: float = np.nan  # the median over subjects
    better_rivals: float = np.nan  # the share of rival starts that match the other subjects as well
    agreement: float = np.nan
    null_agreement: float = np.nan
    p: float = np.nan


def _agreements(first: Surroundings, second: Surroundings) -> Array:
    """(1 + rivals, 1 + the second's): the log of the mean match of the sites near two starts."""
    matches = 1 / (np.float32(1 + SAME_BUNDLE) - first.vectors @ second.vectors.T)
    return np.log(first.weights @ matches @ second.weights.T)


def judge_roi(group: Sequence[Surroundings], radius_mm: float, seed: int) -> RoiTest:
    """Test one ROI. In each draw of the null, every subject starts at one of its rivals."""
    if len(group) < 2:
        return RoiTest()
    pairs, counts = compared_pairs(len(group)), [len(each.offsets) for each in group]
    draws = np.random.default_rng([seed, 11]).integers(1, counts, (NULL_DRAWS, len(group)))
    draws = np.unique(draws, axis=0)  # few rivals must not pass for many different draws
    with_others = [np.zeros(count) for count in counts]
    observed, drawn = np.zeros(len(pairs)), np.zeros((len(draws), len(pairs)))
    for column, (a, b) in enumerate(pairs):
        table = _agreements(group[a], group[b])
        observed[column] = table[0, 0]
        with_others[a] += table[:, 0]
        with_others[b] += table[0]
        # Two subjects that were displaced alike still correspond, and are no null.
        table[cdist(group[a].offsets, group[b].offsets) < RIVAL_DISTANCE * radius_mm] = np.nan
        drawn[:, column] = table[draws[:, a], draws[:, b]]
    drawn = drawn[3 * np.isfinite(drawn).sum(axis=1) >= 2 * len(pairs)]
    if len(drawn) == 0:
        return RoiTest()
    agreement, null = float(observed.mean()), np.nanmean(drawn, axis=1)
    departure = float(np.median([each.departure for each in group]))
    rivals = float(np.mean([(scores[1:] >= scores[0]).mean() for scores in with_others]))
    p = float((1 + (null >= agreement).sum()) / (1 + len(null)))
    passed = departure >= LEAST_DEPARTURE and rivals <= MOST_RIVALS
    return RoiTest(departure, rivals, agreement, float(null.mean()), p if passed else 1.0)


def support_table(tests: Sequence[RoiTest]) -> pd.DataFrame:
    """A row for each ROI: the fields of `RoiTest`, `p_fdr`, `supported`, and what `failed`."""
    table = pd.DataFrame([asdict(test) for test in tests])
    tested = table["p"].notna()
    table["p_fdr"] = np.nan
    table.loc[tested, "p_fdr"] = scipy.stats.false_discovery_control(table["p"][tested])
    table["supported"] = table["p_fdr"] <= ALPHA
    reasons = [table["supported"], ~tested, table["departure"] < LEAST_DEPARTURE]
    table["failed"] = np.select(reasons, ["nothing", "untested", "shape"], "place")
    return table


def judge_rois(subjects: Sequence[FibreSites], searched: Array, seed: int) -> pd.DataFrame:
    """The `support_table`. `searched` (subjects, ROIs) says who has a bundle to move at each."""
    tests = []
    for number, members in enumerate(searched.T):
        group = [subjects[n].around(number) for n in np.flatnonzero(members).tolist()]
        tests.append(judge_roi([each for each in group if each], subjects[0].radius_mm, seed))
    return support_table(tests)
