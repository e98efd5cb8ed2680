"""The anatomically weighted distance and the connection probabilities that weight it."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Matrix

_BELOW_ONE = 1 - 1e-3


@dataclass(frozen=True)
class StructureSettings:
    """The two refinements of section 3.2."""

    adjust_for_distance: bool = True
    second_order: bool = True


def weighted_distance(
    functional_distance: Matrix, sc_probability: Matrix, *, attenuation: float
) -> Matrix:
    """Shrink functional distances where a tract joins two regions (Bowman 2012, eq. 1).

    Both inputs are (regions, regions). An infinite `attenuation` leaves anatomy out.
    """
    return (1 - sc_probability / attenuation) * functional_distance


def off_diagonal(matrix: Matrix) -> Matrix:
    """The value of each pair, once."""
    return matrix[np.triu_indices(len(matrix), 1)]


def probability_from_counts(counts: Matrix) -> Matrix:
    """`1 - 2**(-count/q)`, where q is the 93rd percentile of the counts.

    Counts span orders of magnitude, so dividing by the largest would leave nearly all near 0.
    In a matrix so sparse that q is 0, the median of the non-zero counts stands in.
    """
    counts = np.fmax(counts, counts.T)
    values = off_diagonal(counts)
    if not (values > 0).any():
        return 0 * counts
    half = np.nanpercentile(values, 93) or np.median(values[values > 0])
    return 1 - 2 ** (-counts / half)


def distance_discount(counts: Matrix, distances: Matrix) -> Matrix:
    """Factors that lower the near pairs, which tracking favours, and never raise the far ones.

    The slope is that of a Poisson regression of streamline count on distance.
    """
    from sklearn.linear_model import PoissonRegressor

    streamlines, apart = off_diagonal(np.fmax(counts, counts.T)), off_diagonal(distances)
    known = np.isfinite(streamlines) & np.isfinite(apart)
    streamlines, apart = streamlines[known], apart[known]
    if np.count_nonzero(streamlines) < 3 or np.ptp(apart) == 0:
        return np.ones(counts.shape)
    middle, spread = np.median(apart), apart.std()
    model = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-8)
    model.fit(((apart - middle) / spread)[:, None], streamlines / streamlines.mean())
    slope = min(model.coef_[0], 0) / spread
    return np.nan_to_num(np.exp(np.minimum(-slope * (distances - middle), 0)), nan=1.0)


def with_second_order(probability: Matrix) -> Matrix:
    """Let a path through one other region stand in, where it is the likelier."""
    through = np.array([(row[:, None] * probability).max(axis=0) for row in probability])
    return np.maximum(probability, through)


def structural_prior(
    counts: Matrix,
    distances: Matrix | None,
    settings: StructureSettings,
    *,
    probability: Matrix | None = None,
) -> Matrix:
    """The paper's pi, in [0, 1), from a tracker's own `probability` or else from the counts.

    Counts are discounted before they become probabilities, so that the share of strong pairs
    stays the same. A pair that was not measured gets 0: function alone decides.
    """
    discount: Matrix | float = 1.0
    if settings.adjust_for_distance and distances is not None:
        discount = distance_discount(counts, distances)
    if probability is None:
        prior = probability_from_counts(counts * discount)
    else:
        prior = np.fmax(probability, probability.T) * discount
    prior = np.clip(np.nan_to_num(prior), 0, _BELOW_ONE)
    np.fill_diagonal(prior, 0)
    if settings.second_order:
        prior = with_second_order(prior)
        np.fill_diagonal(prior, 0)
    return prior
