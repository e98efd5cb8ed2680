"""Group statistics on real people: positive controls and nulls."""

import numpy as np
import pandas as pd
import pytest

from fcsc_bids.networks.statistics.formula import parse_formula
from fcsc_bids.networks.statistics.study import Model, correct_over_measures
from fcsc_bids.pipeline.analyses.coupling import analyse_coupling, coupling_measures
from fcsc_bids.pipeline.analyses.statistics import connectome_measures
from fcsc_bids.pipeline.tools.connectomes import read_connectomes
from fcsc_bids.pipeline.tools.tables import Cleaning
from tests.support.commands import table
from tests.support.studies import dummies, least_squares, run_test

CLEANING = Cleaning(2.0, 0.008, global_signal=True)
DESIGN = "age + sex + site + mean_fd"


@pytest.fixture(scope="module")
def abide(data):
    folder = data / "connectomes/abide-120"
    (edges,) = read_connectomes(folder, CLEANING).edges(by_session=False)
    people = table(folder / "participants.tsv").set_index("participant_id")
    return edges.values, people.loc[[name for name, _ in edges.scans]].reset_index(drop=True)


@pytest.mark.long
def test_a_meaningless_covariate_seldom_passes_over_all_measures(data, record_property):
    connectomes = read_connectomes(data / "connectomes/aal2-27", CLEANING)
    coupling = analyse_coupling(connectomes, nulls=0, seed=0, threads=1)
    measures = connectome_measures(connectomes) + coupling_measures(coupling.subjects)
    people = pd.DataFrame(list(connectomes.fc), columns=["participant_id", "session"])
    formula, random, hits = parse_formula("score"), np.random.default_rng(5), []
    for study in range(200):
        model = Model(formula, formula.term("score"), people.assign(score=random.normal(size=27)))
        results = [model.test(measure, permutations=99, seed=study) for measure in measures]
        singly = any(result.count("p_fwe") for result in results)
        hits.append([singly, min(correct_over_measures(results)) <= 0.05])
    record_property("singly_and_jointly", rates := np.mean(hits, axis=0))
    assert rates[0] > 0.2
    assert 0.02 <= rates[1] <= 0.09


def test_t_values_equal_least_squares(abide, record_property):
    edges, people = abide
    effects, errors, _ = least_squares(edges.astype(float), dummies(people[DESIGN.split(" + ")]))
    found = run_test(edges, people, DESIGN, "age", permutations=19).table["t"]
    record_property("largest_difference", gap := np.abs(found - effects[0] / errors[0]).max())
    assert gap < 1e-9


def test_the_site_effect_is_found(abide, record_property):
    record_property("edges", found := run_test(*abide, DESIGN, "site").count("p_fwe"))
    assert found > 30


def test_a_planted_effect_is_found_unless_a_covariate_accounts_for_it(abide, record_property):
    (edges, people), random = abide, np.random.default_rng(3)
    age = ((people["age"] - people["age"].mean()) / people["age"].std()).to_numpy()
    people = people.assign(score=0.8 * age + 0.6 * random.normal(size=120))
    planted = np.arange(edges.shape[1]) % 995 == 0
    direct = run_test(
        edges + 0.3 * np.outer(people["score"], planted), people, f"score + {DESIGN}", "score"
    ).table
    found = direct["p_fwe"] <= 0.05
    covered = ((direct["ci_low"] < 0.3) & (direct["ci_high"] > 0.3))[planted].sum()
    through_age = edges + 0.3 * np.outer(age, planted)
    naive, adjusted = (
        run_test(through_age, people, design, "score").table["p_fwe"][planted].le(0.05).sum()
        for design in ("score", f"score + {DESIGN}")
    )
    counts = found[planted].sum(), found[~planted].sum(), covered, naive, adjusted
    record_property("found_false_covered_naive_adjusted", counts)
    assert min(found[planted].sum(), covered, naive) >= 17
    assert found[~planted].sum() == adjusted == 0


@pytest.mark.long
@pytest.mark.parametrize("size", [6, 12])
def test_a_small_study_with_a_covariate_keeps_the_family_wise_rate(abide, size, record_property):
    """With a covariate, Freedman-Lane permutation is exact only as the sample grows."""
    (edges, people), random, hits = abide, np.random.default_rng(6), []
    for study in range(400):
        chosen = random.choice(120, size, replace=False)
        few = people.iloc[chosen].reset_index().assign(group=["a", "b"] * (size // 2))
        result = run_test(edges[chosen, ::40], few, "age + group", "group", seed=study)
        hits.append(result.count("p_fwe") > 0)
    record_property("rate", np.mean(hits))
    assert 0.02 <= np.mean(hits) <= 0.09


@pytest.mark.long
def test_shuffled_covariates_give_a_hit_in_one_study_of_twenty(abide, record_property):
    (edges, people), random, hits = abide, np.random.default_rng(4), []
    for study in range(200):
        shuffled = people.assign(age=random.permutation(people["age"]))
        result = run_test(edges, shuffled, DESIGN, "age", permutations=99, seed=study)
        hits.append([result.count("p_fwe") > 0, result.count("p_fdr") > 0])
    record_property("family_wise_and_fdr", rates := np.mean(hits, axis=0))
    assert 0.02 <= rates[0] <= 0.09
    assert rates[1] <= 0.09
