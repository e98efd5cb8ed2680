"""Did anatomy help? The subjects' own connections against three priors that know less."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import scipy
from scipy.spatial.distance import squareform

from fcsc_bids.arrays import Matrix
from fcsc_bids.networks.awfc import selection
from fcsc_bids.networks.awfc.distance import off_diagonal
from fcsc_bids.networks.awfc.model import AwfcFit
from fcsc_bids.networks.awfc.subject import Subject
from fcsc_bids.threads import thread_map

CONTROLS = ("no anatomy", "distance alone", "shuffled SC")
MEASURES = ("held-out coherence", "split-half agreement")
MINIMUM_SUBJECTS = 3


@dataclass(frozen=True, eq=False)
class Verdict:
    """The answer, in a word and in a sentence, and the differences that it rests on."""

    answer: Literal["yes", "no", "undecided"]
    sentence: str
    attenuation: float  # at which the priors were compared
    table: pd.DataFrame  # control, measure, anatomy, control_mean, difference, low, high


def distance_prior(prior: Matrix, distances: Matrix) -> Matrix:
    """The same probabilities, dealt out so that the nearest pairs get the highest."""
    values = np.empty(len(prior) * (len(prior) - 1) // 2, dtype=prior.dtype)
    values[np.argsort(off_diagonal(distances), kind="stable")] = np.sort(off_diagonal(prior))[::-1]
    return squareform(values)


def _interval(differences: pd.Series) -> tuple[float, float]:
    if len(differences) < MINIMUM_SUBJECTS:
        return np.nan, np.nan
    margin = scipy.stats.t.ppf(0.975, len(differences) - 1) * scipy.stats.sem(differences)
    return differences.mean() - margin, differences.mean() + margin


def _decide(table: pd.DataFrame, chosen: float, subjects: int) -> tuple[str, str]:
    if subjects < MINIMUM_SUBJECTS:
        return "undecided", f"The comparison needs {MINIMUM_SUBJECTS} subjects or more."
    if np.isinf(chosen):
        return "no", "No weight on anatomy did better than none, so the networks are unweighted."
    coherence = table[table["measure"] == MEASURES[0]].set_index("control")
    unbeaten = list(coherence.index[~(coherence["low"] > 0)])
    gain = f"{np.expm1(coherence['difference'].iloc[0]):+.2%}"
    if not unbeaten:
        return "yes", (
            f"Anatomy changed within-network connectivity on held-out volumes by {gain}, and did "
            "better than every control."
        )
    return "no", (
        f"There is no evidence that the tracts helped. They changed within-network connectivity on "
        f"held-out volumes by {gain}, which is not reliably better than: {', '.join(unbeaten)}."
    )


def judge_anatomy(
    subjects: Sequence[Subject],
    fit: AwfcFit,
    distances: Matrix | None,
    *,
    seed: int = 0,
    threads: int = 1,
) -> Verdict:
    """Compare at the chosen lambda or, if that is infinite, at the best finite one.

    "Yes" needs the 95% interval of the gain in held-out coherence to lie above 0 against every
    control. Split-half agreement is reported but does not decide: any fixed prior raises it.
    """
    from sklearn.metrics import adjusted_rand_score

    chosen = fit.clustering.attenuation
    best_finite = selection.best_attenuation(selection.group_curve(fit.scores)[:-1])
    attenuation = chosen if np.isfinite(chosen) else best_finite

    def score(index: int) -> dict[tuple[str, str], float]:
        subject = subjects[index]
        order = np.random.default_rng([seed, 3, index]).permutation(len(subject.prior))
        priors = {"anatomy": subject.prior, CONTROLS[0]: 0 * subject.prior}
        if distances is not None:
            priors[CONTROLS[1]] = distance_prior(subject.prior, subject.restrict(distances))
        priors[CONTROLS[2]] = subject.prior[np.ix_(order, order)]
        row = {}
        for name, prior in priors.items():
            trees = selection.half_trees(subject, prior, attenuation)
            cuts = (tree.cut(fit.clustering.clusters[index]) for tree in trees)
            row[name, MEASURES[0]] = selection.held_out_coherence(subject, trees)
            row[name, MEASURES[1]] = adjusted_rand_score(*cuts)
        return row

    scores = pd.DataFrame(thread_map(score, range(len(subjects)), threads))
    rows = []
    for control, measure in (key for key in scores.columns if key[0] != "anatomy"):
        ours, theirs = scores["anatomy", measure], scores[control, measure]
        gains = ours - theirs
        rows.append((control, measure, ours.mean(), theirs.mean(), gains.mean(), *_interval(gains)))
    columns = ["control", "measure", "anatomy", "control_mean", "difference", "low", "high"]
    table = pd.DataFrame(rows, columns=columns)
    answer, sentence = _decide(table, chosen, len(subjects))
    return Verdict(answer, sentence, attenuation, table)  # type: ignore[arg-type]
