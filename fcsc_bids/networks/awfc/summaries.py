"""What each subject has within and between networks (Bowman 2012, section 4).

Structure is always as tractography measured it. The prior is scaled within each subject, so a
change in one network would move it in all the others.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.functional.connectivity import fisher_z, pearson
from fcsc_bids.networks.awfc.consensus import same_network
from fcsc_bids.networks.awfc.distance import off_diagonal
from fcsc_bids.networks.awfc.model import Clustering
from fcsc_bids.networks.awfc.subject import Subject


def finite_mean(values: Array) -> float:
    """The mean of the finite values; NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(values.mean(dtype=float)) if values.size else np.nan


def share_over(values: Array, limit: float) -> float:
    """The share of the finite values that exceed `limit`; NaN if there are none."""
    return finite_mean(values[np.isfinite(values)] > limit)


def _median(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan


def _structure_of_pairs(subject: Subject) -> tuple[Array, Array, Array]:
    """Strength, probability and FA of each pair; NaN for what the subject lacks."""
    structure, pairs = subject.structure, len(subject.prior) * (len(subject.prior) - 1) // 2
    matrices = (
        (structure.strength, structure.probability, structure.fa) if structure else [None] * 3
    )
    strength, probability, fa = (
        np.full(pairs, np.nan) if matrix is None else off_diagonal(matrix) for matrix in matrices
    )
    return strength, probability, fa


def _mann_whitney_p(values: Array, within: Mask) -> float:
    """One-sided, for pairs within networks having more than those between."""
    known, values = np.isfinite(values), values.astype(float)  # or small p-values become 0
    inside, outside = values[known & within], values[known & ~within]
    if not inside.size or not outside.size or np.ptp(values[known]) == 0:
        return np.nan
    test = scipy.stats.mannwhitneyu(inside, outside, alternative="greater", method="asymptotic")
    return float(test.pvalue)


def _rank_correlation(fc: Array, sc: Array) -> tuple[float, float]:
    """Spearman's, as counts span orders of magnitude; and its two-sided p."""
    fc, sc = fc[np.isfinite(sc)].astype(float), sc[np.isfinite(sc)].astype(float)
    if len(fc) < 3 or np.ptp(fc) == 0 or np.ptp(sc) == 0:
        return np.nan, np.nan
    test = scipy.stats.spearmanr(fc, sc)
    return float(test.statistic), float(test.pvalue)


def morans_i(series: Array, labels: Array) -> float:
    """Spatial autocorrelation with weight 1 within a network, averaged over the volumes."""
    weights = same_network(labels).astype(float)
    rows = series[np.isfinite(series).all(axis=1)].astype(float)
    rows -= rows.mean(axis=1, keepdims=True)
    if not weights.any():
        return np.nan
    ratios = ((rows @ weights) * rows).sum(axis=1) / np.maximum((rows**2).sum(axis=1), 1e-30)
    return float(len(labels) / weights.sum() * ratios.mean())


def subject_summary(subject: Subject, labels: Array) -> dict[str, float]:
    """Function and structure within and between the networks that `labels` give all regions.

    The p-values are the paper's, and treat pairs as independent. That of FC is small by
    construction, since the networks were made from it.
    """
    labels = labels[subject.measured]
    within = off_diagonal(same_network(labels))
    fc, (sc, probability, _) = off_diagonal(subject.connectivity), _structure_of_pairs(subject)
    row: dict[str, float] = {}
    for side, pairs in (("within", within), ("between", ~within)):
        row |= {
            f"fc_{side}": finite_mean(fc[pairs]),
            f"fc_median_{side}": _median(fc[pairs]),
            f"sc_{side}": finite_mean(sc[pairs]),
            f"sc_median_{side}": _median(sc[pairs]),
            f"sc_density_{side}": share_over(sc[pairs], 0),
            f"sc_strong_{side}": share_over(probability[pairs], 0.5),
        }
    correlation, p = _rank_correlation(fc[within], sc[within])
    return row | {
        "fc_mann_whitney_p": _mann_whitney_p(fc, within),
        "sc_mann_whitney_p": _mann_whitney_p(sc, within),
        "fc_sc_correlation": _rank_correlation(fc, sc)[0],
        "fc_sc_correlation_within": correlation,
        "fc_sc_correlation_within_p": p,
        "morans_i": morans_i(subject.series, labels),
    }


def compare_clusterings(
    subjects: Sequence[Subject], clusterings: dict[str, Clustering]
) -> pd.DataFrame:
    """`subject_summary` of each subject's own networks, under each named clustering."""
    return pd.DataFrame(
        {"subject": index, "clustering": name, "networks": int(labels.max())}
        | subject_summary(subjects[index], labels)
        for name, clustering in clusterings.items()
        for index, labels in enumerate(clustering.subject_labels)
    )


def network_strengths(subject: Subject, networks: Array) -> pd.DataFrame:
    """One subject's means over the pairs within each of the group's networks, for statistics.

    `fc` is the Fisher z of the plain Pearson correlation: a maximum over lags, or a floor at 0,
    would rise as a run gets shorter. `fa` is over the pairs that a tract joins.
    """
    labels = networks[subject.measured]
    pair_networks = off_diagonal(np.where(same_network(labels), labels, 0))
    z = off_diagonal(fisher_z(pearson(subject.series)))
    sc, probability, fa = _structure_of_pairs(subject)
    rows = []
    for network in range(1, networks.max() + 1):
        pairs = pair_networks == network
        means = (finite_mean(values[pairs]) for values in (z, sc, fa))
        shares = share_over(sc[pairs], 0), share_over(probability[pairs], 0.5)
        rows.append((network, int((labels == network).sum()), *means, *shares))
    columns = ["network", "regions", "fc", "sc", "fa", "sc_density", "sc_strong_share"]
    return pd.DataFrame(rows, columns=columns)
