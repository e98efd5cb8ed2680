"""Normalised cuts with no random choice (Shi and Malik 2000; Yu and Shi 2003).

Turning eigenvectors into clusters has many local optima. scikit-learn starts from one random
region, so that its clusters change with the seed. Here every region is a start, and the best cut
is kept.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.errors import DataError

MOST_STARTS = 200  # with more regions, the starts are spread evenly through them
REFINED = 20  # of the best distinct cuts
_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Cut:
    """A partition, and how far the next best ones resemble it."""

    labels: Array  # (regions,) clusters from 1, largest first
    stability: float  # the mean adjusted Rand index with the other refined cuts; 1 if there is none


def _embedding(affinity: Matrix, clusters: int) -> Array:
    """(regions, clusters) leading eigenvectors of the normalised affinity, in rows of length 1."""
    scale, regions = affinity.sum(axis=1) ** -0.5, len(affinity)
    leading = (regions - clusters, regions - 1)
    vectors = scipy.linalg.eigh(affinity * np.outer(scale, scale), subset_by_index=leading)[1]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _discretised(points: Array, start: int) -> Array:
    """Clusters from 0, by Yu and Shi's rotation, begun with region `start` as the first axis."""
    clusters = points.shape[1]
    axes, overlap = [points[start]], np.zeros(len(points))
    for _ in range(1, clusters):
        overlap += np.abs(points @ axes[-1])
        axes.append(points[overlap.argmin()])
    labels = (points @ np.transpose(axes)).argmax(axis=1)
    for _ in range(_ROUNDS):
        left, _, right = np.linalg.svd(points.T @ np.eye(clusters)[labels])
        before, labels = labels, (points @ (left @ right)).argmax(axis=1)
        if np.array_equal(before, labels):
            break
    return pd.factorize(labels)[0]


def association(affinity: Matrix, labels: Array) -> float:
    """The sum over clusters of the share of their affinity that stays within them.

    It is the number of clusters less the normalised cut, so higher is better.
    """
    members = labels[:, None] == np.unique(labels)
    ties = affinity @ members
    return float(((ties * members).sum(axis=0) / ties.sum(axis=0)).sum())


def _refined(affinity: Matrix, labels: Array) -> Array:
    """Move the one region that most raises `association`, for as long as any does."""
    labels, rows, degrees = labels.copy(), np.arange(len(labels)), affinity.sum(axis=1)
    ties = affinity @ np.eye(labels.max() + 1)[labels]
    while True:
        own, volumes = ties[rows, labels], np.bincount(labels, degrees)
        within, alone = np.bincount(labels, own), np.bincount(labels)[labels] == 1
        shares = within / volumes
        left = (within[labels] - 2 * own) / np.where(alone, 1, volumes[labels] - degrees)
        gains = (within + 2 * ties) / (volumes + degrees[:, None]) - shares
        gains += (left - shares[labels])[:, None]
        gains[rows, labels] = gains[alone] = 0
        region, cluster = np.unravel_index(gains.argmax(), gains.shape)
        if gains[region, cluster] < 1e-10:
            return labels
        ties[:, labels[region]] -= affinity[region]
        ties[:, cluster] += affinity[region]
        labels[region] = cluster


def normalised_cut(affinity: Matrix, clusters: int) -> Cut:
    """Divide a symmetric (regions, regions) affinity, positive but for its empty diagonal."""
    from sklearn.metrics import adjusted_rand_score

    if (regions := len(affinity)) <= clusters:
        raise DataError(
            f"leaves {regions} regions with enough foci for {clusters} clusters",
            "Give more foci, or ask for fewer clusters.",
        )
    if clusters < 2:
        return Cut(np.ones(regions, dtype=int), 1.0)

    def best_first(cuts: list[Array]) -> list[Array]:
        return sorted(cuts, key=lambda labels: -association(affinity, labels))

    points = _embedding(affinity, clusters)
    starts = np.linspace(0, regions - 1, min(regions, MOST_STARTS)).round().astype(int)
    distinct = list(np.unique([_discretised(points, start) for start in starts], axis=0))
    best, *others = best_first([_refined(affinity, c) for c in best_first(distinct)[:REFINED]])
    stability = np.mean([adjusted_rand_score(best, other) for other in others or [best]])
    by_size = np.argsort(np.argsort(-np.bincount(best), kind="stable"))
    return Cut(by_size[best] + 1, float(stability))
