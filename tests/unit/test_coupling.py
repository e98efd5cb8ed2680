"""Coupling against direct formulas, and its null against wiring that is only distance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.sparse import csgraph

from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.networks.coupling.analysis import measure_coupling
from fcsc_bids.networks.coupling.layout import Layout
from fcsc_bids.networks.coupling.measures import communicability, shortest_path_length
from fcsc_bids.networks.coupling.nulls import GeometricSurrogates
from fcsc_bids.networks.coupling.profiles import ScanFc
from tests.support.studies import least_squares, series_on, wired_brain


@pytest.fixture
def brain(random):
    centres, _, counts = wired_brain(random)
    return np.corrcoef(series_on(counts, random, 400).T), counts, Layout(centres)


def measured(correlation, counts, layout, **options):
    return measure_coupling(ScanFc.from_correlation(correlation), counts, layout, **options)


def test_coupling_is_spearman_over_a_regions_connections(brain):
    fc, counts, _ = brain
    expected = [stats.spearmanr(f[c > 0], c[c > 0])[0] for f, c in zip(fc, counts, strict=True)]
    assert np.allclose(measured(*brain, nulls=0).by_region()["coupling"], expected)


def test_communication_models_follow_their_definitions(brain):
    counts = brain[1]
    counts[5] = counts[:, 5] = 0
    costs = np.divide(1, counts, out=np.zeros_like(counts), where=counts > 0)
    assert np.allclose(shortest_path_length(counts), csgraph.dijkstra(costs))
    strength = np.maximum(counts.sum(axis=1), 1)
    step, walks = counts / np.sqrt(np.outer(strength, strength)), np.eye(40)
    total = walks
    for length in range(1, 20):
        walks = walks @ step / length
        total = total + walks
    assert np.allclose(communicability(counts), total)


def test_variance_explained_is_that_of_two_regressions(brain):
    fc, counts, layout = brain
    profile, near = np.arctanh(fc[0, 1:, None]), layout.distances[0, 1:]
    paths, walks = shortest_path_length(counts)[0, 1:], communicability(counts)[0, 1:]
    columns = np.c_[np.ones(39), near, np.log(near), np.log(paths), np.log(walks)]
    alone, whole = (
        1 - least_squares(profile, columns[:, :n])[2][0] / (39 - n) / profile.var(ddof=1)
        for n in (3, 5)
    )
    found = measured(*brain, nulls=0).by_region().iloc[0]
    assert found[["r2", "r2_distance", "r2_beyond_distance"]].tolist() == pytest.approx(
        [whole, alone, whole - alone], abs=1e-5
    )


def test_a_surrogate_keeps_the_weights_and_their_fall_with_distance(brain, random):
    _, counts, layout = brain
    surrogates, pairs = GeometricSurrogates(counts, layout), np.triu_indices(40, 1)
    distances, orders = layout.distances, layout.symmetric_permutations(9, random)[1:]
    assert np.array_equal(surrogates.relabelled(np.arange(40)), counts)
    order = np.argsort(distances[pairs])
    before = counts[pairs][order]
    after = np.array([surrogates.relabelled(moved)[pairs][order] for moved in orders])
    assert (np.sort(after) == np.sort(before)).all()
    assert (before != after).mean() > 0.6
    by_distance = np.log1p(np.vstack([before, after])).reshape(10, 6, -1).mean(axis=2)
    assert np.ptp(by_distance[0]) > 3
    assert np.abs(by_distance[1:].mean(axis=0) - by_distance[0]).max() < 0.2
    local = GeometricSurrogates(counts * (distances < np.median(distances)), layout)
    assert (local.relabelled(orders[0])[pairs][order][-200:] > 0).mean() < 0.1  # a shuffle: 0.5


@pytest.mark.parametrize("alike", ["weights", "distances"])
def test_a_surrogate_is_made_where_all_pairs_are_alike(brain, random, alike):
    _, counts, layout = brain
    if alike == "weights":
        counts = 1 - np.eye(40)
    else:
        layout = Layout(np.ones((40, 3)))
    null = GeometricSurrogates(counts, layout).relabelled(random.permutation(40))
    assert np.array_equal(np.sort(null, axis=None), np.sort(counts, axis=None))


def test_wiring_passes_and_distance_alone_does_not(brain, random):
    fc, counts, layout = brain
    found = measured(*brain, nulls=39).overall().iloc[0]
    assert found["coupling_p"] == found["r2_beyond_distance_p"] == 1 / 40
    nulls = []
    for seed in range(20):
        unrelated = np.floor(
            300 * np.exp(-layout.distances / 18 + random.normal(size=counts.shape))
        )
        nulls.append(measured(fc, unrelated, layout, nulls=19, seed=seed).overall())
    assert np.mean([null["coupling"] for null in nulls]) > 0.3
    for column in ("coupling_p", "r2_beyond_distance_p"):
        assert 0.33 < np.mean([null[column] for null in nulls]) < 0.72


def test_a_surrogate_keeps_hemispheres_and_symmetry(random):
    right = random.uniform([10, -70, 0], [60, 40, 50], (30, 3))
    layout, twin = Layout(np.r_[right * [-1, 1, 1], right]), np.roll(np.arange(60), 30)
    noise = random.normal(size=(60, 60))
    noise = noise + noise.T + (noise + noise.T)[np.ix_(twin, twin)]
    same_side, homotopic = np.kron(np.eye(2), np.ones((30, 30))) > 0, np.eye(60)[twin] > 0
    weights = np.exp(-layout.distances / 30 + 2 * same_side + 6 * homotopic + 0.3 * noise)
    np.fill_diagonal(weights, 0)
    order = layout.symmetric_permutations(1, random)[1]
    assert np.array_equal(order[twin], twin[order])
    assert (order[:30] < 30).all()
    null = GeometricSurrogates(weights, layout).relabelled(order)
    assert (null != weights).mean() > 0.8
    for kind in (same_side, homotopic):
        assert np.array_equal(np.sort(null[kind]), np.sort(weights[kind]))
    assert stats.spearmanr(null[:30, :30].ravel(), null[30:, 30:].ravel())[0] > 0.98


def test_the_baseline_is_spearman_with_nearness_over_the_same_connections(brain):
    fc, counts, layout = brain
    rows = zip(fc, counts, layout.distances, strict=True)
    expected = [stats.spearmanr(f[c > 0], -d[c > 0])[0] for f, c, d in rows]
    assert np.allclose(measured(*brain, nulls=0).by_region()["coupling_distance"], expected)


def test_short_scans_give_the_coupling_of_an_endless_one(brain, random):
    _, counts, layout = brain
    scatter = np.triu(random.normal(0, 1.5, counts.shape), 1)
    wiring = counts * np.exp(scatter + scatter.T)
    endless = measured(np.corrcoef(series_on(wiring, random, 100_000).T), counts, layout, nulls=0)
    scans = [ScanFc.from_series(series_on(wiring, random, 200)) for _ in range(12)]
    short = pd.concat([measure_coupling(fc, counts, layout, nulls=0).overall() for fc in scans])
    true, found = endless.overall().iloc[0], short.mean()
    assert found["coupling_uncorrected"] < 0.8 * true["coupling"]
    assert found[["coupling", "r2"]].tolist() == pytest.approx(
        true[["coupling", "r2"]].tolist(), rel=0.08
    )


def test_threads_do_not_change_the_nulls(brain):
    one, two = (measured(*brain, nulls=9, threads=n).values for n in (1, 2))
    assert np.array_equal(one, two)


def test_unmeasured_and_unconnected_regions_are_missing_not_zero(brain):
    fc, counts, layout = brain
    fc[3] = fc[:, 3] = np.nan
    counts[7] = counts[:, 7] = 0
    found = measured(fc, counts, layout, nulls=5).by_region()
    for column in ("coupling", "r2_beyond_distance", "coupling_p"):
        assert list(np.flatnonzero(found[column].isna())) == [3, 7]
    with pytest.raises(TooLittleDataError):
        measured(fc, 0 * counts, layout)
