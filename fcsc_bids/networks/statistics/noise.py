"""The errors' covariance: how noisy each person's data are, and how alike their sessions.

Both are estimated from the outcomes themselves, pooled over a stratum of similar ones. Whitening
by them makes least squares efficient, and the rows near enough to exchangeable to be permuted.
"""

from dataclasses import dataclass, replace

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.networks.statistics.design import Design, block_sums, orthonormal

_WEIGHTED_FROM_DF = 9  # with fewer degrees of freedom, one person's noise cannot be told apart
_STRATA, _SMALLEST_STRATUM = 4, 500
_FEWEST_POOLED, _MOST_POOLED = 20, 2000  # outcomes that the weights are estimated from
_BEYOND_CHANCE = 1.3  # how much more the scales must spread than chance would spread them
_FEWEST_INDEPENDENT = 8  # outcomes, with which the weights count for half
_LARGEST_RATIO = 4.0  # of one person's SD to the median, or the reverse


@dataclass(frozen=True, eq=False)
class Noise:
    """`scales` is each row's relative SD. `person_variance` is that of the people's intercepts.

    The latter is in units of the variance within a person, and is infinite for fixed intercepts.
    """

    people: Array
    scales: Array
    person_variance: float

    def whiten(self, values: Array, measured: Mask | None = None) -> Array:
        """Whiten (..., rows, columns). Rows that are not `measured` take no part, and become 0."""
        if measured is None:
            measured = np.ones((len(self.people), 1), bool)
        values = np.where(measured, values, 0.0)
        if self.person_variance:
            counts = np.maximum(block_sums(measured.astype(float), self.people), 1)
            removed = 1 - 1 / np.sqrt(1 + self.person_variance * counts)
            means = block_sums(values, self.people) / counts
            values = (values - (removed * means)[..., self.people, :]) * measured
        return values / self.scales[:, None]


def _residuals(values: Array, basis: Array) -> Array:
    return values - basis @ (basis.T @ values)


def _centred(values: Array) -> Array:
    """Each outcome less its mean, with 0 where it is missing."""
    return np.nan_to_num(values - np.nanmean(values, axis=0))


def _person_variances(design: Design, values: Array) -> Array:
    """Each outcome's variance between people over that within them, by analysis of variance.

    The tested term is left out of the fit. With it, an outcome that follows the term by chance
    would seem to vary less between people, and would get too large a t.
    """
    measured = np.isfinite(values)
    residuals = _residuals(_centred(values), orthonormal(design.nuisance_basis)) * measured
    counts = block_sums(measured.astype(float), design.people)
    sums, people = block_sums(residuals, design.people), (counts > 0).sum(axis=0)
    squares_of_means = (sums**2 / np.maximum(counts, 1)).sum(axis=0)
    spare = np.maximum(counts.sum(axis=0) - people, 1)
    within = np.maximum((residuals**2).sum(axis=0) - squares_of_means, 0) / spare
    between = (squares_of_means - people * within) / counts.sum(axis=0)
    return np.clip(between / np.maximum(within, 1e-30), 0, 1000)


def _chance_variance(residuals: Array, basis: Array) -> float:
    """The variance that a row's log mean square would have if all rows were equally noisy.

    Outcomes are correlated, so it comes from the chance products of different rows, not from the
    outcomes' number.
    """
    rows = slice(None, None, 1 + len(basis) // 300)
    chosen, expected = residuals[rows], np.eye(len(basis[rows])) - basis[rows] @ basis[rows].T
    products = chosen @ chosen.T
    products *= np.trace(expected) / max(np.trace(products), 1e-30)
    deviations = (products - expected)[np.triu_indices(len(products), 1)]
    return float(2 * np.mean(deviations**2) / np.mean(np.diag(expected)) ** 2)


def _scales(design: Design, noise: Noise, values: Array) -> Array:
    """Each row's relative SD: its person's, pooled over the outcomes.

    Residuals are those of the model without the tested term, so the weights know nothing of it.
    """
    measured = np.isfinite(values)
    data = noise.whiten(_centred(values).T[:, :, None], measured.T[:, :, None])[:, :, 0].T
    nuisance = noise.whiten(design.nuisance_basis)
    data = _residuals(data, orthonormal(nuisance)) * measured
    data /= np.maximum(np.sqrt((data**2).sum(axis=0) / measured.sum(axis=0)), 1e-30)
    own_share = 1 / np.bincount(design.people)[design.people] if design.kind == "within" else 0
    logs = np.zeros(len(design))
    for _ in range(4):
        scales = np.exp(logs / 2)[:, None]
        basis = orthonormal(nuisance / scales)
        residuals = _residuals(data / scales, basis) * measured
        spare = (1 - own_share - (basis**2).sum(axis=1)) * measured.sum(axis=1)
        sums = block_sums(np.c_[(residuals**2).sum(axis=1), spare], design.people)[design.people]
        known = (sums > 1e-6).all(axis=1)
        logs[known] += np.log(sums[known, 0] / sums[known, 1])
        limit = 2 * np.log(_LARGEST_RATIO)
        logs = np.clip(logs - np.median(logs), -limit, limit)
    if design.kind == "within":  # a person's rows mirror each other, so one stands for all
        firsts = np.flatnonzero(np.diff(design.people, prepend=-1))
        residuals, basis = residuals[firsts], basis[firsts]
    chance = _chance_variance(residuals, basis)
    if logs.var() < _BEYOND_CHANCE * chance:
        return np.ones(len(design))
    # Where the outcomes vary as one, a person's scale is little more than their own residual.
    variances = np.exp(logs / (1 + (chance * _FEWEST_INDEPENDENT / 2) ** 2))
    return np.sqrt(variances / variances.mean())


def _strata(design: Design, values: Array) -> list[tuple[Array, float]]:
    """Sets of outcomes, each with its `Noise.person_variance`."""
    if design.kind == "mixed":
        classes = np.round(2 * np.log2(1 + _person_variances(design, values))) / 2
        return [(np.flatnonzero(classes == c), 2.0**c - 1) for c in np.unique(classes)]
    # Noise that is added to every outcome alike weighs most on those that vary least.
    count = int(np.clip(values.shape[1] // _SMALLEST_STRATUM, 1, _STRATA))
    order = np.argsort(np.nanvar(values, axis=0), kind="stable")
    person_variance = np.inf if design.kind == "within" else 0.0
    return [(np.sort(outcomes), person_variance) for outcomes in np.array_split(order, count)]


def estimate_noise(design: Design, values: Array, *, weighted: bool) -> list[tuple[Array, Noise]]:
    """Divide the (rows, outcomes) `values` into strata: each one's outcomes, and its noise."""
    found = []
    for outcomes, person_variance in _strata(design, values):
        noise = Noise(design.people, np.ones(len(design)), person_variance)
        enough = design.degrees_of_freedom >= _WEIGHTED_FROM_DF and len(outcomes) >= _FEWEST_POOLED
        if weighted and enough:
            pooled = values[:, outcomes[:: 1 + len(outcomes) // _MOST_POOLED]].astype(float)
            noise = replace(noise, scales=_scales(design, noise, pooled))
        found.append((outcomes, noise))
    return found
