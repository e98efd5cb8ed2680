"""Choosing lambda and the number of clusters from the data."""

from typing import Literal

import numpy as np
import scipy

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.networks.awfc.subject import Subject
from fcsc_bids.networks.awfc.tree import Tree

Criterion = Literal["held-out", "paper"]
ATTENUATIONS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 7.5, 10.0, 20.0, 50.0, np.inf)
MINIMUM_SUBJECTS = 3  # for an interval over them
_MARKED = 1.5


def half_trees(subject: Subject, prior: Matrix, attenuation: float) -> tuple[Tree, Tree]:
    """One tree from each half of the time points, standing in for the whole at `attenuation`.

    A half has twice the noise variance, so anatomy gets twice the odds, 1/(lambda - 1), against
    it. Without that, the lambda best for halves gives the whole series too much anatomy.
    """
    attenuation = 1 + (attenuation - 1) / 2
    first, second = (Tree.grow(half, prior, attenuation) for half in subject.clustered_halves)
    return first, second


def held_out_coherence(subject: Subject, trees: tuple[Tree, Tree]) -> float:
    """Each half's tree scored on the other half."""
    pairs = zip(trees, reversed(subject.halves), strict=True)
    return float(np.mean([tree.coherence_at_equal_shares(other) for tree, other in pairs]))


def held_out_scores(subject: Subject, prior: Matrix) -> Array:
    """Held-out coherence under `prior`, at each of `ATTENUATIONS`."""
    return np.array(
        [held_out_coherence(subject, half_trees(subject, prior, value)) for value in ATTENUATIONS]
    )


def attenuation_scores(subject: Subject, criterion: Criterion) -> Array:
    """The criterion at each of `ATTENUATIONS`.

    The paper's sum of gains over G telescopes to h at the finest cut, where anatomy can never
    help; "paper" takes the mean of h over G from 2 to a quarter of the regions instead.
    """
    if criterion == "held-out":
        return held_out_scores(subject, subject.prior)
    connectivity = subject.clustered
    finest = max(2, len(connectivity) // 4)
    curves = (
        Tree.grow(connectivity, subject.prior, a).coherence(connectivity) for a in ATTENUATIONS
    )
    return np.array([curve[1:finest].mean() for curve in curves])


def group_curve(scores: Array) -> Array:
    """Section 3.5: the mean over subjects of (subjects, grid) scores, each over its own peak."""
    return (scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1e-12)).mean(axis=0)


def best_attenuation(curve: Array) -> float:
    """The peak of a curve over `ATTENUATIONS`; of equals, the one with the least anatomy."""
    return ATTENUATIONS[np.flatnonzero(curve >= curve.max() - 1e-9)[-1]]


def choose_attenuation(scores: Array, criterion: Criterion) -> float:
    """The group's lambda, from (subjects, `ATTENUATIONS`) scores.

    On held-out scores, the peak must beat no anatomy reliably over subjects. Where tracts are of no
    use, the peak falls at a finite lambda by chance, and the networks would only repeat less well.
    """
    best = best_attenuation(group_curve(scores))
    if criterion == "paper" or len(scores) < MINIMUM_SUBJECTS:
        return best
    gains = scores[:, ATTENUATIONS.index(best)] - scores[:, -1]
    margin = scipy.stats.t.ppf(0.975, len(gains) - 1) * scipy.stats.sem(gains)
    return best if gains.mean() > margin else np.inf


def choose_clusters(tree: Tree, coherence: Array) -> int:
    """The cut at the last marked gain in h.

    A gain is marked when it is 1.5 times the mean gain up to half as many clusters as regions.
    The cut is where the running total of gains less that mark peaks, so a late gain counts only
    if it pays for the idle splits before it. Shedding a single region neither counts nor costs.
    """
    gains = np.diff(coherence)[: max(1, len(coherence) // 2)]
    divides = (tree.sides.min(axis=1) > 1)[::-1][: len(gains)]
    surplus = np.cumsum((gains - _MARKED * gains.mean()) * divides)
    return 2 + int(np.argmax(np.where(divides, surplus, -np.inf)))


def clusters_for_networks(tree: Tree, networks: int) -> int:
    """The first cut with `networks` clusters of more than one region, or with the most."""
    counts = tree.network_counts()
    return 1 + int(np.argmax(counts >= min(networks, counts.max())))
