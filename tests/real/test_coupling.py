"""Coupling on real people: positive controls and nulls."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform

from fcsc_bids.networks.coupling.analysis import (
    MeanCoupling,
    measure_coupling,
    split_half_reliability,
)
from fcsc_bids.pipeline.tools.connectomes import read_connectomes
from fcsc_bids.pipeline.tools.tables import Cleaning
from tests.support.browser import opened
from tests.support.commands import call_tool, load_json, table

CLEANING = Cleaning(2.0, 0.008, global_signal=True)
P_VALUES = ["coupling_p", "r2_beyond_distance_p"]


@pytest.fixture(scope="module")
def aal(data):
    found = read_connectomes(data / "connectomes/aal2-27", CLEANING)
    fc, sc = (
        [squareform(edges.astype(float)) for edges in m.values()] for m in (found.fc, found.sc)
    )
    return fc, sc, found.regions.distances


def _group_p(fc, sc, distances, seed):
    mean = MeanCoupling()
    for function, structure in zip(fc, sc, strict=True):
        mean.add(measure_coupling(function, structure, distances, nulls=19, seed=seed))
    return mean.result().overall()[P_VALUES]


def test_the_coupling_map_replicates_and_beats_its_null(aal, record_property):
    fc, sc, distances = aal
    maps = [
        measure_coupling(f, s, distances, nulls=0).values[0, 0] for f, s in zip(fc, sc, strict=True)
    ]
    record_property("split_half_r", reliability := split_half_reliability(np.array(maps)))
    assert reliability >= 0.8
    shuffled = np.random.default_rng(0).permuted(maps, axis=1)
    assert abs(split_half_reliability(shuffled)) < 0.2
    assert (_group_p(fc[:6], sc[:6], distances, 0) == 0.05).all(axis=None)


@pytest.mark.long
@pytest.mark.parametrize("tracts", ["relabelled", "distance alone", "sparse"])
def test_a_group_with_unrelated_tracts_is_at_the_nominal_level(aal, tracts, record_property):
    """One relabelling serves the whole group, as a wrong label table would."""
    (fc, sc, distances), random, found = aal, np.random.default_rng(1), []
    for study in range(200):
        chosen, order = random.choice(27, 3, replace=False), random.permutation(94)
        wiring = [sc[n][np.ix_(order, order)] for n in chosen]
        if tracts != "relabelled":
            shared = -distances / 15 + random.normal(size=(94, 94)) + random.normal(0, 0.7, 94)
            wiring = np.exp(shared + random.normal(0, 0.3, (3, 94, 94)))
        if tracts == "sparse":
            wiring = np.floor(15 * (wiring + wiring.transpose(0, 2, 1)))
        found.append(_group_p([fc[n] for n in chosen], wiring, distances, study))
    record_property("rates", rates := (pd.concat(found) <= 0.05).mean())
    assert rates.between(0.015, 0.09).all()


def test_relabelled_tracts_pass_in_one_region_of_twenty(aal, record_property):
    (fc, sc, distances), random, found = aal, np.random.default_rng(2), []
    for seed, (function, structure) in enumerate(zip(fc, sc, strict=True)):
        order = random.permutation(94)
        wiring = structure[np.ix_(order, order)]
        found.append(measure_coupling(function, wiring, distances, nulls=19, seed=seed).by_region())
    record_property("rates", rates := (pd.concat(found)[P_VALUES] <= 0.05).mean())
    assert rates.between(0.03, 0.07).all()


@pytest.mark.long
def test_the_coupling_tool_reports_on_27_people(data, tmp_path):
    call_tool("coupling", data / "connectomes/aal2-27", "--tr 2 -o", tmp_path)
    assert len(table(tmp_path / "regions.tsv").dropna(subset="coupling")) == 27 * 94
    assert load_json(tmp_path / "summary.json")["overall"]["coupling_p"] < 0.01
    with opened(tmp_path / "report.html") as page:
        assert "more than the 0.17 that distance alone gives" in page.inner_text("body")
