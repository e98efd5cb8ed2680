"""Surrogate connectomes that keep distance, hemisphere and symmetry, and no other anatomy."""

from collections.abc import Callable

import numpy as np
import scipy

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.networks.coupling.layout import Layout
from fcsc_bids.networks.distance_trend import distance_basis

MAXIMUM_BINS = 20
MINIMUM_BIN_SIZE = 20  # pairs
_ROUNDS = 12
_PAIRS_FOR_CURVES = 100  # with fewer, a trend is linear in each distance
_PAIRS_FOR_INTERACTION = 500


def _geometric_basis(direct: Array, mirrored: Array) -> Array:
    """(pairs, n) columns that span smooth functions of the two distances, in mm."""
    if len(direct) < _PAIRS_FOR_CURVES:
        return np.c_[np.ones(len(direct)), direct, mirrored]
    columns = [distance_basis(direct), distance_basis(mirrored)]
    if len(direct) >= _PAIRS_FOR_INTERACTION:
        one, other = (
            np.polynomial.legendre.legvander(2 * scipy.stats.rankdata(d) / len(d) - 1, 3)[:, 1:]
            for d in (direct, mirrored)
        )
        columns.append((one[:, :, None] * other[:, None]).reshape(len(direct), -1))
    return np.hstack(columns)


def _smoother(kinds: Array, designs: dict[int, Array]) -> Callable[[Array], Array]:
    """A function that fits a value for each pair by least squares, each kind by its own design."""
    inverses = {kind: np.linalg.pinv(design, rcond=1e-10) for kind, design in designs.items()}

    def fitted(values: Array) -> Array:
        trend = np.empty(len(values))
        for kind, design in designs.items():
            trend[kinds == kind] = design @ (inverses[kind] @ values[kinds == kind])
        return trend

    return fitted


def _bins(kinds: Array, trend: Array) -> Array:
    """Each pair's bin: narrowest among the strong pairs, where the spread changes fastest."""
    bins = np.empty(len(kinds), dtype=int)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        count = int(np.clip(np.sqrt(len(members) / MINIMUM_BIN_SIZE), 1, MAXIMUM_BINS))
        places = np.sqrt(np.arange(len(members)) / len(members))
        strongest_first = members[np.argsort(-trend[members], kind="stable")]
        bins[strongest_first] = kind * MAXIMUM_BINS + (places * count).astype(int)
    return bins


def _scores_and_trend(
    values: Array, fitted: Callable[[Array], Array], ends: Array
) -> tuple[Array, Array]:
    """Normal scores of the values, no two equal, and their `fitted` trend.

    Equal values, such as a sparse matrix's zeros, hide an order that follows the trend and the
    strengths of the two regions in (2, pairs) `ends`. It is drawn, and those fitted again, in turn.
    """
    ndtr, ndtri, count = scipy.special.ndtr, scipy.special.ndtri, len(values)
    ordered = np.sort(values)
    bounds = ndtri([np.searchsorted(ordered, values, side) / count for side in ("left", "right")])
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    hidden = draws = np.random.default_rng(0).random(count)
    scores = np.empty(count)
    for _ in range(_ROUNDS if (np.diff(ordered) == 0).any() else 1):
        scores[np.lexsort((draws, hidden, values))] = quantiles
        trend = fitted(scores)
        strengths = np.bincount(ends.ravel(), np.tile(scores - trend, 2)) / ends.max()
        expected = trend + strengths[ends].sum(axis=0)
        spread = max(float(np.std(scores - expected)), 1e-6)
        low, high = ndtr((bounds - expected) / spread)
        hidden = expected + spread * ndtri(low + draws * (high - low))
    return scores, trend


class GeometricSurrogates:
    """Relabels the regions of a symmetric matrix, while its dependence on geometry stays.

    Each pair's normal score is a trend plus a residual. The trend is a smooth function of the
    pair's distance and mirror distance, fitted apart for pairs within a hemisphere, across the two,
    and homotopic. Pairs of one kind are binned by that trend, and each residual has a percentile
    within its bin. The matrix of percentiles is relabelled whole, which keeps its hubs and modules
    but moves them. Each bin's values are then dealt out in the order of the new scores. Shuffling
    pairs one by one would ignore that the pairs of a region go together.

    Bins alone would not do. Wide ones leave some of the trend in the data but not in the nulls, and
    narrow ones blur the nulls' hubs. Either makes the test liberal.
    """

    def __init__(self, matrix: Matrix, layout: Layout | None) -> None:
        self._first, self._second = pairs = np.triu_indices(len(matrix), 1)
        values = matrix[pairs]
        if layout is None:
            kinds, designs = np.zeros(len(values), dtype=int), {0: np.ones((len(values), 1))}
        else:
            kinds = layout.pair_kinds[pairs]
            direct, mirrored = layout.distances[pairs], layout.mirror_distances[pairs]
            designs = {
                kind: _geometric_basis(direct[kinds == kind], mirrored[kinds == kind])
                for kind in np.unique(kinds)
            }
        scores, self._trend = _scores_and_trend(values, _smoother(kinds, designs), np.array(pairs))
        self._bins = _bins(kinds, self._trend) if layout else kinds
        self._values = values[np.lexsort((values, self._bins))]
        order = np.lexsort((scores - self._trend, self._bins))
        self._residuals = (scores - self._trend)[order]
        sizes, bins = np.bincount(self._bins), self._bins[order]
        ranks = np.arange(len(values)) - (np.cumsum(sizes) - sizes)[bins]
        # The percentiles that bins share must not be ordered by the trend.
        jitter = np.random.default_rng(1).uniform(0.25, 0.75, len(values))
        self._percentiles = self._matrix(order, (ranks + jitter) / sizes[bins], len(matrix))

    def _matrix(self, order: Array, values: Array, regions: int) -> Matrix:
        matrix = np.zeros((regions, regions))
        matrix[self._first[order], self._second[order]] = values
        return matrix + matrix.T

    def relabelled(self, permutation: Array) -> Matrix:
        """A surrogate matrix for a permutation of the regions. The identity gives the original."""
        landed = self._percentiles[permutation[self._first], permutation[self._second]]
        scores = self._trend.copy()
        scores[np.argsort(self._bins + landed)] += self._residuals
        order = np.argsort(self._bins * (np.ptp(scores) + 1) + scores)
        return self._matrix(order, self._values, len(permutation))
