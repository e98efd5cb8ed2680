"""Coupling by region, by network and overall: in one scan, and in a group."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Mask, Matrix
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.functional.connectivity import fisher_z
from fcsc_bids.networks.coupling.measures import (
    MEASURES,
    MINIMUM_CONNECTIONS,
    MINIMUM_REGIONS,
    ProfileRegression,
    rank_correlation,
    symmetric,
)
from fcsc_bids.networks.coupling.nulls import DistanceSurrogates
from fcsc_bids.networks.statistics.permutations import random_permutations, restricted_to
from fcsc_bids.threads import thread_map

DEFAULT_NULLS = 200
TESTED = ("coupling", "r2_beyond_distance")


@dataclass(frozen=True, eq=False)
class Coupling:
    """`values` is (1 + nulls, MEASURES, regions): the data first. NaN where not measured."""

    values: Array

    def by_region(self) -> pd.DataFrame:
        """A row for each region."""
        return _with_tests(self.values)

    def by_network(self, networks: Sequence[str]) -> pd.DataFrame:
        """The mean over each network's regions. `networks` names each region's; "" is none."""
        labels = np.array(networks, dtype=object)
        names = [name for name in dict.fromkeys(networks) if name]
        means = np.empty((*self.values.shape[:2], len(names)))
        for place, name in enumerate(names):
            means[..., place] = _mean(self.values[..., labels == name])
        table = _with_tests(means)
        table.insert(0, "network", names)
        return table

    def overall(self) -> pd.DataFrame:
        """One row: the mean over regions."""
        table = _with_tests(_mean(self.values)[..., None])
        return table.drop(columns=[f"{measure}_p_fwe" for measure in TESTED])


def _mean(values: Array) -> Array:
    """Over the last axis, of the values that are there."""
    count = np.isfinite(values).sum(axis=-1)
    return np.nansum(values, axis=-1) / np.where(count > 0, count, np.nan)


def _with_tests(values: Array) -> pd.DataFrame:
    """One-sided p values; family-wise by the largest z score of each null."""
    table = pd.DataFrame(values[0].T, columns=list(MEASURES), dtype=float)
    for measure in TESTED:
        draws = values[:, MEASURES.index(measure)]
        null, p, p_fwe = np.full((3, draws.shape[1]), np.nan)
        usable = np.isfinite(draws).all(axis=0)
        if len(draws) > 1 and usable.any():
            draws = draws[:, usable].astype(float)
            z = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-12)
            null[usable] = draws[1:].mean(axis=0)
            p[usable] = (z >= z[0] - 1e-6).mean(axis=0)
            p_fwe[usable] = (z.max(axis=1, keepdims=True) >= z[0] - 1e-6).mean(axis=0)
        table[[f"{measure}_null", f"{measure}_p", f"{measure}_p_fwe"]] = np.c_[null, p, p_fwe]
    return table


def _complete_regions(*matrices: Matrix) -> Mask:
    """Drop the region with the most gaps until no pair has one."""
    gaps = ~np.all(np.isfinite(matrices), axis=0)
    np.fill_diagonal(gaps, False)
    kept = np.ones(len(gaps), dtype=bool)
    while gaps.any():
        worst = gaps.sum(axis=1).argmax()
        kept[worst] = gaps[worst] = gaps[:, worst] = False
    return kept


def measure_coupling(
    correlation: Matrix,
    structure: Matrix,
    distances: Matrix | None,
    *,
    nulls: int = DEFAULT_NULLS,
    seed: int = 0,
    threads: int = 1,
) -> Coupling:
    """From Pearson correlations, streamline weights or counts, and distances in mm.

    One seed gives every subject the same relabellings. People share most of their anatomy, so a
    chance match recurs in all of them, and the group's null must let it recur too.
    """
    function, weights = symmetric(fisher_z(correlation)), symmetric(structure)
    kept = _complete_regions(function, weights, *([] if distances is None else [distances]))
    pairs = np.ix_(kept, kept)
    function, weights = function[pairs], weights[pairs]
    distances = None if distances is None else distances[pairs]
    if kept.sum() < MINIMUM_REGIONS or (weights > 0).sum(axis=1).max() < MINIMUM_CONNECTIONS:
        raise TooLittleDataError(
            f"has {kept.sum()} regions with both FC and SC, and {(weights > 0).sum() // 2} "
            "structural connections among them",
            f"Coupling needs {MINIMUM_REGIONS} regions, some with {MINIMUM_CONNECTIONS} "
            "connections.",
        )
    regression = ProfileRegression(function, distances)
    surrogates = DistanceSurrogates(weights, distances) if nulls else None
    orders = random_permutations(np.zeros(len(kept)), nulls, np.random.default_rng([seed, 41]))

    def measure(order: Array) -> Array:
        wiring = surrogates.relabelled(order) if surrogates else weights
        return np.vstack(
            [rank_correlation(function, wiring), regression.variance_explained(wiring)]
        )

    values = np.full((nulls + 1, len(MEASURES), len(kept)), np.nan)
    values[..., kept] = thread_map(measure, restricted_to(orders, kept), threads)
    # A null may leave a region too few connections: it then takes the region's mean.
    typical = _mean(np.moveaxis(values, 0, -1))
    values[1:] = np.where(np.isnan(values[1:]), typical, values[1:])
    values[:, np.isnan(values[0])] = np.nan
    return Coupling(values)


class MeanCoupling:
    """The mean over subjects of the data and of each null, gathered one subject at a time."""

    def __init__(self) -> None:
        self._sum: Array = np.zeros(())
        self._count: Array = np.zeros(())

    def add(self, subject: Coupling) -> None:
        """All subjects have the same regions, nulls and seed."""
        self._sum = self._sum + np.nan_to_num(subject.values)
        self._count = self._count + np.isfinite(subject.values)

    def result(self) -> Coupling:
        """NaN for a region that nobody has."""
        return Coupling(self._sum / np.where(self._count > 0, self._count, np.nan))


def split_half_reliability(maps: Array, *, splits: int = 200, seed: int = 0) -> float:
    """The median correlation between the mean maps of two random halves of (subjects, regions)."""
    maps = maps[:, np.isfinite(maps).mean(axis=0) > 0.5]
    if len(maps) < 4 or maps.shape[1] < MINIMUM_REGIONS:
        return float("nan")
    random, half, found = np.random.default_rng([seed, 42]), len(maps) // 2, []
    for _ in range(splits):
        shuffled = random.permutation(maps).T
        means = np.array([_mean(shuffled[:, :half]), _mean(shuffled[:, half:])])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a flat map
            found.append(np.corrcoef(means[:, np.isfinite(means).all(axis=0)])[0, 1])
    return float(np.median(found))
