"""Coupling on real people: positive controls and nulls."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import coupling_validation as validation
from benchmarks.coupling_validation import P_VALUES, group_p
from fcsc_bids.networks.coupling.analysis import measure_coupling, split_half_reliability
from tests.support.browser import opened
from tests.support.commands import call_tool, load_json, table


@pytest.fixture(scope="module")
def aal(data):
    return validation.aal2_scans()


def test_the_coupling_map_replicates_and_beats_its_null(aal, record_property):
    fc, sc, layout = aal
    maps = [
        measure_coupling(f, s, layout, nulls=0).values[0, 0] for f, s in zip(fc, sc, strict=True)
    ]
    record_property("split_half_r", reliability := split_half_reliability(np.array(maps)))
    assert reliability >= 0.8
    shuffled = np.random.default_rng(0).permuted(maps, axis=1)
    assert abs(split_half_reliability(shuffled)) < 0.2
    assert (group_p(fc[:6], sc[:6], 0) == 0.05).all(axis=None)


@pytest.mark.long
def test_a_group_with_relabelled_tracts_is_at_the_nominal_level(aal, record_property):
    """One relabelling serves the whole group, as a wrong label table would."""
    (fc, sc, _), random, found = aal, np.random.default_rng(1), []
    for study in range(200):
        chosen, order = random.choice(27, 3, replace=False), random.permutation(94)
        wiring = [sc[n][np.ix_(order, order)] for n in chosen]
        found.append(group_p([fc[n] for n in chosen], wiring, study))
    record_property("rates", rates := (pd.concat(found) <= 0.05).mean())
    assert rates.between(0.015, 0.09).all()


@pytest.mark.parametrize(
    ("kinds", "groups", "size"),
    [
        (("homotopic", "mirror"), 10, 4),
        pytest.param(validation.MADE_UP[:-1], 50, 6, marks=pytest.mark.long),
    ],
)
def test_tracts_made_of_distance_and_symmetry_seldom_pass(data, kinds, groups, size):
    assert (validation.made_up_tracts(kinds, groups, size).mean() <= 0.1).all()


def test_a_third_of_a_run_gives_the_coupling_of_the_whole(data):
    shift = validation.scan_length().loc["a third"]
    assert shift["coupling_uncorrected"] < -0.4
    assert (shift[["coupling", "r2_distance", "r2_beyond_distance"]].abs() < 0.15).all()


def test_a_short_session_has_the_coupling_of_a_long_one(data):
    p = validation.unequal_sessions().loc["either, by turns"]
    assert p["coupling_uncorrected"] < 0.05 < p["coupling"]


def test_relabelled_tracts_pass_in_one_region_of_twenty(aal, record_property):
    (fc, sc, layout), random, found = aal, np.random.default_rng(2), []
    for seed, (function, structure) in enumerate(zip(fc, sc, strict=True)):
        order = random.permutation(94)
        wiring = structure[np.ix_(order, order)]
        found.append(measure_coupling(function, wiring, layout, nulls=19, seed=seed).by_region())
    record_property("rates", rates := (pd.concat(found)[P_VALUES] <= 0.05).mean())
    assert rates.between(0.03, 0.07).all()


@pytest.mark.long
def test_the_coupling_tool_reports_on_27_people(data, tmp_path):
    call_tool("coupling", data / "connectomes/aal2-27", "--tr 2 -o", tmp_path)
    assert len(table(tmp_path / "regions.tsv").dropna(subset="coupling")) == 27 * 94
    assert load_json(tmp_path / "summary.json")["overall"]["coupling_p"] < 0.01
    assert table(tmp_path / "networks.tsv").empty
    with opened(tmp_path / "report.html") as page:
        said = page.inner_text("body")
    assert "more than the 0.17 of relabelled tracts that keep distance, hemisphere and" in said
    assert "0.27 with distance alone, and 0.24 with other people's tracts" in said
    assert "their own tracts not reliably better" in said
    assert "borders are guessed" in said
