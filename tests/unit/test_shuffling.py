"""Tractograms are in random order, and their weights follow."""

import numpy as np
import pytest

from fcsc_bids.tracking import shuffling
from fcsc_bids.tracking.streamlines import Streamlines
from fcsc_bids.tracking.weighted import weighted_tractogram
from tests.support.bundles import planted_bundles


@pytest.mark.parametrize(("in_memory", "batch"), [(10, 1), (300, 7), (300, 500), (10**6, 64)])
def test_the_order_is_the_same_however_the_streamlines_are_batched(
    in_memory, batch, random, monkeypatch
):
    monkeypatch.setattr(shuffling, "_POINTS_IN_MEMORY", in_memory)
    lines = [random.random((size, 3), np.float32) for size in random.integers(2, 9, size=200)]
    batches = [Streamlines.of(lines[n : n + batch]) for n in range(0, 200, batch)]
    found = Streamlines.joined(list(shuffling.shuffled([Streamlines.of([]), *batches]))).lines()
    order = shuffling.random_order(200)
    assert sorted(order) == list(range(200))
    assert abs(np.corrcoef(order, range(200))[0, 1]) < 0.2
    assert all(np.array_equal(line, lines[n]) for line, n in zip(found, order, strict=True))


def test_no_streamlines_stay_none():
    assert list(shuffling.shuffled([Streamlines.of([])])) == []


def test_the_first_tenth_of_a_weighted_tractogram_is_a_sample_of_it_with_its_own_weights():
    phantom = planted_bundles(voxel_mm=3)
    found = weighted_tractogram(phantom.fod, phantom.tissues, streamlines=10_000)
    ends = found.streamlines().ends()
    assert ends == pytest.approx(found.summary.ends)
    assert np.array_equal(found.summary.weights, found.weighting.weights)
    middles = ends.mean(axis=1)
    assert (np.abs(middles[:1000].mean(axis=0) - middles.mean(axis=0)) < 0.1 * middles.std(0)).all()
    assert middles[:1000].std(axis=0) == pytest.approx(middles.std(axis=0), rel=0.15)
