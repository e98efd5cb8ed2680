"""Tests and summaries of the group's networks (Bowman 2012, sections 3.6 and 4)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.findings import counted, note
from fcsc_bids.networks.awfc.consensus import same_network
from fcsc_bids.networks.awfc.distance import off_diagonal
from fcsc_bids.networks.awfc.model import Clustering
from fcsc_bids.networks.awfc.subject import Subject

BACKGROUND_CORRELATION = 0.25
ALPHA = 0.10
FIVE_NUMBERS = ("fc_min", "fc_q1", "fc_median", "fc_q3", "fc_max")


def _mean(values: Array) -> float:
    return float(values.mean()) if values.size else np.nan


def signed_rank_p(excess: Array) -> Array:
    """One-sided p for each column of (subjects, pairs) being above 0; NaN entries are left out."""
    p = np.full(excess.shape[1], np.nan)
    ordered, present = np.sort(excess, axis=0), np.isfinite(excess).sum(axis=0)
    for count in np.unique(present[present > 0]):
        values = ordered[:count, present == count].astype(float)
        values[values == 0] = -1e-12  # no excess is no evidence; it must not shrink the sample
        method = "exact" if count <= 50 else "asymptotic"
        p[present == count] = scipy.stats.wilcoxon(
            values, alternative="greater", method=method
        ).pvalue
    return p


def validate_pairs(
    subjects: Sequence[Subject], networks: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each within-network pair, and a row for each network."""
    first, second = np.nonzero(np.triu(same_network(networks)))
    fc = np.array([s.expand(s.correlation)[first, second] for s in subjects])
    sc = np.array([s.expand(s.prior)[first, second] for s in subjects])
    pairs = pd.DataFrame({"network": networks[first], "first": first, "second": second})
    pairs["subjects"] = np.isfinite(fc).sum(axis=0)
    pairs["fc_median"], pairs["sc_mean"] = pd.DataFrame(fc).median(), pd.DataFrame(sc).mean()
    pairs["p"] = signed_rank_p(fc - BACKGROUND_CORRELATION)
    tests = pairs.groupby("network")["p"].transform("count")
    pairs["p_bonferroni"] = np.minimum(pairs["p"] * tests, 1)
    pairs["significant"] = pairs["p_bonferroni"] <= ALPHA
    rows = []
    for network in range(1, networks.max() + 1):
        own = (pairs["network"] == network).to_numpy()
        quantiles = np.nanpercentile(np.maximum(fc[:, own], 0), [0, 25, 50, 75, 100])
        rows.append(
            {"network": network, "regions": int((networks == network).sum()), "pairs": own.sum()}
            | dict(zip(FIVE_NUMBERS, quantiles, strict=True))
            | {"sc_strong_share": (sc[:, own] > 0.5).sum() / np.isfinite(sc[:, own]).sum()}
            | {"significant_pairs": int(pairs["significant"][own].sum())}
            | {"testable": bool(0.5 ** len(subjects) * own.sum() <= ALPHA)}
        )
    columns = ["network", "regions", "pairs", *FIVE_NUMBERS]
    table = pd.DataFrame(
        rows, columns=[*columns, "sc_strong_share", "significant_pairs", "testable"]
    )
    if not table["testable"].all():
        untestable = table[~table["testable"]]
        needed = int(np.ceil(np.log2(untestable["pairs"].max() / ALPHA)))
        seen = (
            f"With {counted(len(subjects), 'subject')}, no pair in {len(untestable)} of the "
            f"{len(table)} networks could pass the signed-rank test, however strong; the largest "
            f"needs {needed}."
        )
        note("info", seen, "Read no meaning into their lack of significant pairs.")
    return pairs.sort_values(["network", "first", "second"]), table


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
    """Function and structure within and between the networks that `labels` give all regions."""
    labels = labels[subject.measured]
    within = off_diagonal(same_network(labels))
    fc, sc = off_diagonal(subject.connectivity), off_diagonal(subject.prior)
    varies = np.ptp(fc) > 0 and np.ptp(sc) > 0
    return {
        "fc_within": _mean(fc[within]),
        "fc_between": _mean(fc[~within]),
        "sc_within": _mean(sc[within]),
        "sc_between": _mean(sc[~within]),
        "sc_strong_within": _mean(sc[within] > 0.5),
        "sc_strong_between": _mean(sc[~within] > 0.5),
        "fc_sc_correlation": float(np.corrcoef(fc, sc)[0, 1]) if varies else np.nan,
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
    """One subject's mean FC and SC within each of the group's networks."""
    labels, connectivity, rows = networks[subject.measured], subject.connectivity, []
    for network in range(1, networks.max() + 1):
        own = np.ix_(labels == network, labels == network)
        fc, sc = off_diagonal(connectivity[own]), off_diagonal(subject.prior[own])
        rows.append(
            (network, int((labels == network).sum()), _mean(fc), _mean(sc), _mean(sc > 0.5))
        )
    return pd.DataFrame(rows, columns=["network", "regions", "fc", "sc", "sc_strong_share"])
