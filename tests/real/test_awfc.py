"""awFC's prior and verdict on 27 real people, with nulls and a positive control made from them."""

import numpy as np
import pytest

from benchmarks import awfc_validation as validation
from benchmarks.awfc_consensus import against_plain_clustering, repeatability
from fcsc_bids.findings import collecting

pytestmark = pytest.mark.usefixtures("data")


def test_the_prior_keeps_what_log_counts_know_of_fc():
    correlations = validation.priors()["aal2-27"]
    assert correlations["The default"] >= 0.8 * correlations["log(1 + w)"] > 0.1


@pytest.mark.parametrize("cohorts", [4, pytest.param(40, marks=pytest.mark.long)])
def test_the_tests_tell_right_priors_from_wrong_ones(cohorts):
    with collecting():
        found = validation.controls(cohorts, size=8 if cohorts > 4 else 4)
    shares = found[["networks", "edges"]].div(found["groups"], axis=0)
    assert np.all(shares.loc[["Other people's mean FC", "Their own tracts"], "edges"] == 1)
    assert np.all(shares.loc[["Shuffled", "Rotated", "Distance alone"]] <= 0.1)
    assert shares.loc["Their own tracts", "networks"] <= 0.1


@pytest.mark.parametrize("study", ["aal2-27", pytest.param("abide-120", marks=pytest.mark.long)])
def test_the_default_networks_repeat_as_well_as_plain_clustering(study):
    found = against_plain_clustering(study)
    assert found["default"] >= max(found["plain"], found["mean r"])


def test_the_networks_of_six_people_repeat_better_than_plain_components():
    found = repeatability("aal2-27", 6)[["ari", "r_with_fc"]]
    assert np.all(found.loc["divided"] > found.loc["components"] + 0.05)
