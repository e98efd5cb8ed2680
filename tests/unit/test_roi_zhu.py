"""The steps of Zhu's own search, each against a direct answer."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fcsc_bids.networks.roi_optimization import zhu_search
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings
from fcsc_bids.networks.roi_optimization.trace_candidates import TraceCandidates, trace_candidates
from tests.support.wiring import slab_subject

SETTINGS = CandidateSettings(search="zhu")


@pytest.mark.parametrize("half", [None, 0])
def test_a_candidates_trace_map_is_that_of_its_own_bundle(random, half):
    tracts = slab_subject(random)
    centres = tracts.reachable(np.zeros(3), 10)[[0, 40, 90]]
    found = trace_candidates(tracts, np.zeros(3), centres, SETTINGS, half)
    assert len(found.rings) == 9
    for row, (rings, centre) in enumerate(product(SETTINGS.rings, centres)):
        direct = tracts.trace_map(tracts.patches(centre, [rings])[0], half)
        assert found.maps(np.array([row])).distances(direct) < 1e-3
        assert (found.rings[row], *found.offsets[row]) == (rings, *tracts.cortex.vertices[centre])


def test_the_first_round_goes_to_the_lobes_that_the_others_reach():
    def subject(match_at):
        x = np.arange(-8.0, 9)
        share = np.clip(0.5 + (x - match_at) / 20, 0, 1)
        return TraceCandidates(np.c_[x, 0 * x, 0 * x], np.full(17, 4), np.c_[share, 1 - share], x)

    fixed = TraceCandidates(np.zeros((1, 3)), np.array([4]), np.full((1, 2), 0.5), np.zeros(1))
    group = [subject(3), subject(-2), subject(8), *[fixed] * 8]
    assert zhu_search.first_round(group, SETTINGS)[:3] == [8 + 3, 8 - 2, 8 + 5]  # 5 mm at most


def test_each_cluster_gives_one_exemplar_and_there_are_five_at_most(random):
    points = np.repeat(np.eye(3), 60, axis=0) + random.normal(0, 0.03, (180, 3))
    assert (zhu_search.exemplars(cdist(points, points)) // 60).tolist() == [0, 1, 2]
    points = np.repeat(np.eye(9), 20, axis=0) + random.normal(0, 0.03, (180, 9))
    assert 1 <= len(zhu_search.exemplars(cdist(points, points))) <= 5
    assert len(zhu_search.exemplars(np.zeros((20, 20)))) == 1


@pytest.mark.parametrize("most", [zhu_search.MOST_COMBINATIONS, 0])
@pytest.mark.parametrize("counts", [(3, 1, 5, 2, 4, 3), (1, 1), (4, 4)])
def test_the_least_energy_is_that_of_trying_every_combination(random, monkeypatch, most, counts):
    monkeypatch.setattr(zhu_search, "MOST_COMBINATIONS", most)
    points = random.normal(size=(sum(counts), 4))
    distances, rows = (
        cdist(points, points),
        np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]),
    )
    best = min(product(*rows), key=lambda chosen: distances[np.ix_(chosen, chosen)].sum())
    assert tuple(zhu_search.least_energy(distances, counts)) == best
