"""Group statistics against textbook fits, SciPy's tests and planted effects."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from fcsc_bids.networks.statistics.formula import DesignError, parse_formula
from fcsc_bids.networks.statistics.measures import Edges, edge_values, log_weights, network_means
from fcsc_bids.networks.statistics.multiplicity import Correction
from fcsc_bids.networks.statistics.null_kernel import largest_components
from fcsc_bids.networks.statistics.permutations import random_permutations, restricted_to
from fcsc_bids.networks.statistics.resampling import permutations_of, sign_flips_of
from fcsc_bids.networks.statistics.study import scan_weights
from tests.support.studies import dummies, least_squares, run_test


@pytest.fixture
def people(random):
    return pd.DataFrame(
        {
            "age": random.uniform(20, 70, 36),
            "sex": ["F", "M", "M"] * 12,
            "site": np.repeat(["a", "b", "c"], [8, 12, 16]),
        }
    )


@pytest.fixture
def visits():
    return pd.DataFrame(
        {
            "participant_id": np.repeat([f"sub-{n}" for n in range(8)], 2),
            "session": ["ses-1", "ses-2"] * 8,
            "group": np.repeat(["drug", "placebo"], 8),
        }
    )


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ Age+sex", "age + sex"),
        ("(age + sex) * C(site)", "age + sex + site + age:site + sex:site"),
        ("age + I(age**2) + `mean FD` + age^3", "age + age^2 + mean_fd + age^3"),
        ("log(Age) + s(iq) + s(bmi, 5) + N(dose)", "log(age) + s(iq) + s(bmi, 5) + dose"),
        ("within(age) + `IQ (full)`", "within(age) + `iq_(full)`"),
        ("größe + class", "größe + class"),
    ],
)
def test_formulas_expand(text, terms):
    assert str(parse_formula(text)) == str(parse_formula(terms)) == terms


@pytest.mark.parametrize(
    "text", ["", "age +", "age sex", "y ~ age", "age - 1", "(age", "age)", "exp(age)", "age:sex"]
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(DesignError):
        parse_formula(text)


def test_a_formula_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for text in (code, f"age + {{{code}}}", f"I({code})", f"C({code})", f"C(age, {code})"):
        with pytest.raises(DesignError):
            parse_formula(text)
    assert len(parse_formula(f"`{code}`").columns) == 1
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("term", "column"), [("age", 0), ("sex", 1)])
def test_estimates_are_those_of_least_squares(people, random, term, column):
    values = random.normal(size=(36, 20))
    found = run_test(values, people, "age + sex + site", term).table
    effects, errors, squares = least_squares(values, dummies(people))
    assert np.allclose(found["effect"], effects[column])
    assert np.allclose(found["t"], effects[column] / errors[column])
    columns = dummies(people)
    influence = np.linalg.pinv(columns)
    residuals, leverage = values - columns @ effects, np.diag(columns @ influence)
    hc2 = np.sqrt((influence[column] ** 2 / (1 - leverage)) @ residuals**2)
    margin = stats.t.isf(0.025, 31) * np.maximum(errors[column], hc2)
    assert np.allclose(found["ci_high"], effects[column] + margin)
    assert np.allclose(found["p_parametric"], 2 * stats.t.sf(abs(found["t"]), 31))
    d = effects[1] / np.sqrt(squares / 31) if term == "sex" else np.nan
    assert np.allclose(found["cohens_d"], d, equal_nan=True)


def test_a_factor_of_three_levels_gets_an_f_test_and_its_clearest_contrast(people, random):
    values = random.normal(size=(36, 5)) + np.repeat([[0], [3], [-3]], [8, 12, 16], axis=0)
    found = run_test(values, people, "age + site", "site").table
    effects, _, full = least_squares(values, dummies(people[["age", "site"]]))
    reduced = least_squares(values, dummies(people[["age"]]))[2]
    assert np.allclose(found["f"], (reduced - full) / 2 / (full / 32))
    assert set(found["contrast"]) == {"c minus b"}
    assert np.allclose(found["effect"], effects[2] - effects[1])


def test_an_interaction_is_a_difference_of_slopes_and_a_reference_turns_it(people, random):
    values = random.normal(size=(36, 4))
    slopes = [
        np.polyfit(people["age"][rows], values[rows], 1)[0]
        for rows in (people["sex"] == "F", people["sex"] == "M")
    ]
    assert np.allclose(
        run_test(values, people, "age*sex", "sex:age").table["effect"], slopes[1] - slopes[0]
    )
    assert np.allclose(
        run_test(values, people, "age*sex", "age").table["effect"], np.mean(slopes, axis=0)
    )
    turned = run_test(values, people, "age*C(sex, m)", "age:sex").table
    assert np.allclose(turned["effect"], slopes[0] - slopes[1])


def test_p_values_are_the_larger_of_permuting_and_of_flipping_by_hand(random):
    people = pd.DataFrame(random.normal(size=(6, 2)), columns=["dose", "age"])
    values = random.normal(size=(6, 7)) + 3 * np.outer(people["dose"], np.arange(7) == 0)
    nuisance, dose = dummies(people[["age"]]), people[["dose"]].to_numpy()
    rest = dose - nuisance @ least_squares(dose, nuisance)[0]
    permuted = [rest[list(order)] for order in permutations(range(6))]
    flipped = [rest * np.c_[list(signs)] for signs in product([1, -1], repeat=6)]
    own, family_wise, pooled = [], [], []
    for columns in (permuted, flipped):
        fits = (least_squares(values, np.c_[column, nuisance]) for column in columns)
        null = np.array([abs(effects[0] / errors[0]) for effects, errors, _ in fits])
        own.append((null >= null[0] - 1e-9).mean(axis=0))
        family_wise.append((null.max(axis=1)[:, None] >= null[0] - 1e-9).mean(axis=0))
        pooled.append((null.reshape(-1, 1) >= null[0] - 1e-9).mean(axis=0))
    found = run_test(values, people, "dose + age", "dose", permutations=720).table
    assert np.allclose(found["p"], np.max(own, axis=0))
    assert np.allclose(found["p_fwe"], np.max(family_wise, axis=0))
    assert np.allclose(found["p_fdr"], stats.false_discovery_control(np.max(pooled, 0)), rtol=0.1)


def test_noisier_people_get_less_weight_and_t_is_that_of_those_weights(people, random):
    scales = np.where(people["sex"] == "F", 2.0, 1.0)
    values = random.normal(size=(36, 900)) * scales[:, None]
    result = run_test(values, people, "age + sex", "sex", permutations=19)
    roots = np.sqrt(scan_weights(result)["weight"].to_numpy())[:, None]
    assert np.std(np.log(roots[:, 0] * scales)) < 0.05
    effects, errors, _ = least_squares(values * roots, dummies(people[["age", "sex"]]) * roots)
    assert np.allclose(result.table["t"], effects[1] / errors[1])
    alike = run_test(values / scales[:, None], people, "age + sex", "sex", permutations=19)
    assert np.allclose(scan_weights(alike)["weight"], 1, atol=0.2)


def test_a_joint_test_a_logarithm_and_a_smooth_term_are_those_of_least_squares(people, random):
    age = people["age"].to_numpy()
    values = random.normal(size=(36, 3)) + np.sin(age / 8)[:, None]
    others = dummies(people[["sex"]])
    knots = np.quantile(age, [0, 1 / 3, 2 / 3, 1])
    cubes = np.maximum(age[:, None] - knots, 0) ** 3
    steps = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])  # a natural spline's own basis
    for term, columns in {
        "age + age^2": np.c_[age, age**2],
        "log(age)": np.c_[np.log(age)],
        "s(age)": np.c_[age, steps[:, :2] - steps[:, 2:]],
    }.items():
        full, reduced = (least_squares(values, c)[2] for c in (np.c_[columns, others], others))
        f = (reduced - full) / columns.shape[1] / (full / (34 - columns.shape[1]))
        assert np.allclose(run_test(values, people, f"sex + {term}", term).table["f"], f)


def test_an_interaction_with_an_amount_is_named_plainly(people, random):
    found = run_test(random.normal(size=(36, 1)), people, "age*sex", "age:sex").table
    assert found["contrast"][0] == "M minus F, per unit age"


@pytest.mark.parametrize(("size", "floor"), [(3, 2 / 20), (4, 2 / 70)])
def test_small_groups_get_the_exact_p_and_no_less(random, size, floor):
    people = pd.DataFrame({"group": ["a", "b"] * size})
    values = random.normal(size=(2 * size, 3)) + 100 * np.tile([[0], [1]], (size, 1))
    result = run_test(values, people, "group", "group")
    assert result.inference.smallest_p == pytest.approx(floor)
    assert np.allclose(result.table[["p", "p_fwe", "p_fdr"]], floor)


def test_paired_sessions_are_a_paired_t_test_with_signs_flipped(visits, random):
    values = random.normal(size=(16, 3)) + np.repeat(random.normal(0, 10, (8, 3)), 2, axis=0)
    change = values[1::2] - values[::2]
    found = run_test(values, visits, "group + session", "session", permutations=256).table
    assert np.allclose(found["t"], stats.ttest_rel(values[1::2], values[::2]).statistic)
    assert np.allclose(
        found["p"], stats.permutation_test((change,), np.mean, permutation_type="samples").pvalue
    )
    assert np.allclose(found["cohens_d"], change.mean(axis=0) / change.std(axis=0, ddof=1))
    crossed = run_test(values, visits, "group * session", "group:session").table
    assert np.allclose(crossed["t"], stats.ttest_ind(change[4:], change[:4]).statistic)


def test_sessions_do_not_count_as_further_subjects(visits, random):
    values = random.normal(size=(16, 3))
    means = (values[::2] + values[1::2]) / 2
    found = run_test(values, visits, "group + session", "group").table
    assert np.allclose(found["t"], stats.ttest_ind(means[4:], means[:4]).statistic)
    assert set(found["df"]) == {6}


def test_a_measure_of_one_session_is_tested_without_the_session_term(visits, random):
    values = random.normal(size=(16, 3))
    values[1::2] = np.nan
    found = run_test(values, visits, "group * session", "group").table
    assert np.allclose(found["t"], stats.ttest_ind(values[8::2], values[:8:2]).statistic)


def test_a_subject_with_one_session_is_out_only_of_a_test_within_subjects(visits, random):
    values = random.normal(size=(15, 2))
    result = run_test(values, visits[:15], "session", "session", comparison="within")
    assert (result.sample.unpaired, result.sample.subjects) == (["sub-7"], 7)
    assert run_test(values, visits[:15], "session", "session").sample.subjects == 8


@pytest.fixture
def followed(random):
    """Sixty people in no order, forty of them with three visits."""
    people = np.repeat(np.arange(60), [3] * 40 + [1] * 20)
    visit = np.r_[np.tile([0, 1, 2], 40), [0] * 20]
    age = random.uniform(20, 50, 60)[people] + 2 * visit
    scans = pd.DataFrame({"participant_id": people, "session": visit, "age": age})
    return scans.sample(frac=1, random_state=0, ignore_index=True)


def test_unbalanced_visits_get_generalised_least_squares(followed, random):
    who = followed["participant_id"].to_numpy()
    values = random.normal(size=(140, 30)) + np.sqrt(7) * random.normal(size=(60, 30))[who]
    values[::9, 0] = np.nan
    result = run_test(values, followed, "age", "age", weighted=False)
    ratios = [result.inference.strata[int(n) - 1].person_variance for n in result.table["stratum"]]
    assert np.median(ratios) == pytest.approx(7, rel=0.3)
    for outcome, ratio in enumerate(ratios):
        kept = np.isfinite(values[:, outcome])
        root = np.linalg.cholesky((np.eye(140) + ratio * (who[:, None] == who))[np.ix_(kept, kept)])
        whitened = np.linalg.solve(
            root, np.c_[values[:, outcome], dummies(followed[["age"]])][kept]
        )
        effects, errors, _ = least_squares(whitened[:, :1], whitened[:, 1:])
        assert result.table["t"][outcome] == pytest.approx(effects[0, 0] / errors[0, 0])


def test_change_within_people_is_told_from_differences_between_them(followed, random):
    who, own_mean = (
        followed["participant_id"],
        followed.groupby("participant_id")["age"].transform("mean"),
    )
    values = np.c_[followed["age"] - own_mean, own_mean] * 0.5
    values = values + 0.3 * random.normal(size=(140, 2)) + random.normal(size=(60, 2))[who]
    pooled = run_test(values, followed, "age", "age").table
    assert np.allclose(pooled[["effect_within", "effect_between"]], 0.5 * np.eye(2), atol=0.05)
    for term, outcome in (("within(age)", 0), ("between(age)", 1)):
        result = run_test(values, followed, "within(age) + between(age)", term)
        assert list(result.table["p_fwe"] <= 0.01) == [outcome == 0, outcome == 1]
        assert result.sample.subjects == 60


def test_families_are_flipped_and_exchanged_whole(random):
    families = np.repeat(np.arange(11), [2] * 5 + [1] * 5 + [3])
    people = pd.DataFrame({"age": random.normal(size=18), "family_id": families})
    design = run_test(random.normal(size=(18, 1)), people, "age", "age").sample.design
    signs, orders = sign_flips_of(design, 300, 0).table, permutations_of(design, 300, 0).table
    assert (signs == signs[:, np.searchsorted(families, families)]).all()
    assert (np.sort(orders, axis=1) == np.arange(18)).all()
    assert (families[orders[:, 0:10:2]] == families[orders[:, 1:10:2]]).all()
    assert set(orders[:, 0]) == set(range(10))
    assert set(orders[:, 10]) == set(range(10, 15))


def test_the_resampled_statistic_of_an_edge_with_gaps_is_its_own_t(people, random):
    values = random.normal(size=(36, 50))
    values[random.random(values.shape) < 0.15] = np.nan
    table = run_test(values, people, "age + sex + site", "sex").inference.table
    expected = (table["df"] - 0.5) * np.log1p(table["t"] ** 2 / table["df"])
    assert np.allclose(table["statistic"], expected, atol=1e-3)


def test_an_edge_is_fitted_to_those_who_have_it(people, random):
    values = random.normal(size=(36, 4))
    values[:5, 1], values[:30, 2], values[:, 3] = np.nan, np.nan, 0.3
    found = run_test(values, people, "age + sex + site", "age").table
    effects, errors, _ = least_squares(values[5:, [1]], dummies(people)[5:])
    assert found["t"][1] == pytest.approx(effects[0, 0] / errors[0, 0])
    assert list(found["n"][:2]) == [36, 31]
    assert found["p"][2:].isna().all()


def test_permutations_of_a_subset_are_uniform():
    orders = np.array(list(permutations(range(5))))
    kept = restricted_to(orders, np.array([True, False, True, True, False]))
    assert list(np.unique(kept, axis=0, return_counts=True)[1]) == [20] * 6


def test_skewed_edges_with_gaps_keep_the_family_wise_rate(people, random):
    hits = []
    for seed in range(150):
        values = random.lognormal(size=(36, 12)) + people[["age"]].to_numpy()
        values[:6, :4] = np.nan
        result = run_test(values, people, "age + sex", "sex", permutations=39, seed=seed)
        hits.append(result.count("p_fwe") > 0)
    assert 0.01 < np.mean(hits) < 0.1


def test_correction_over_measures_allows_for_their_number_and_their_likeness(random):
    people = pd.DataFrame({"group": ["a", "b"] * 5})

    def corrected(measures):
        results = [run_test(m, people, "group", "group", permutations=252) for m in measures]
        correction = Correction([result.inference for result in results], [1] * len(results))
        joint = [correction.p_of_measure(result.inference) for result in results]
        return joint, [r.strongest["p_fwe"] for r in results]

    copies, alone = corrected([random.normal(size=(10, 4)) + [[0], [1.5]] * 5] * 3)
    assert np.allclose(copies, alone)
    noise = random.normal(size=(6, 10, 4))
    joint, alone = corrected(noise)
    assert min(joint) > 2 * min(alone)
    noise[0, 1::2, 0] += 20
    assert corrected(noise)[0][0] == pytest.approx(2 / 252)


def test_results_do_not_depend_on_threads(random):
    people = pd.DataFrame({"age": random.normal(size=110)})
    values = random.normal(size=(110, 4200))
    one, three = (run_test(values, people, "age", "age", threads=n).table for n in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)


def test_a_collinear_design_names_both_terms(people, random):
    people["scanner"] = people["site"].map({"a": "GE", "b": "GE", "c": "Siemens"})
    with pytest.raises(DesignError, match="scanner cannot be told apart from site in"):
        run_test(random.normal(size=(36, 2)), people, "age + site + scanner", "age")


def test_structural_edges_ignore_the_scale_and_skip_rare_tracts(random):
    counts = random.poisson([20, 3, 0], (12, 3)).astype(float)
    counts[0, 2] = 5
    assert np.allclose(log_weights(counts), log_weights(counts * 1e-3))
    edges = Edges.of("sc", {(str(n), ""): row for n, row in enumerate(counts)})
    assert list(np.isfinite(edges.by_edge(["a", "b", "c"]).values).all(axis=0)) == [
        True,
        True,
        False,
    ]


def test_network_means_pass_over_gaps():
    matrix = np.add.outer(np.arange(5.0), np.arange(5.0))
    matrix[4] = np.nan
    names, means = network_means(edge_values(matrix)[None], ["a", "b", "a", "", "b"])
    assert names == [("a", "a"), ("a", "b"), ("b", "b")]
    assert np.allclose(means, [[2, 2, np.nan]], equal_nan=True)


def test_random_permutations_exchange_rows_only_within_their_block(random):
    blocks = random.permutation(np.repeat(np.arange(10), 3))
    drawn = random_permutations(blocks, 600, random)
    assert (np.sort(drawn, axis=1) == drawn[0]).all()
    assert (blocks[drawn] == blocks).all()
    assert (drawn[1:] == drawn[0]).mean() == pytest.approx(1 / 3, abs=0.02)


def test_fc_is_tested_as_fisher_z():
    edges = Edges.of("fc", {("sub-1", ""): np.array([0.5, -0.9, 0.0])})
    assert np.allclose(edges.values, [[np.log(3) / 2, -np.log(19) / 2, 0]])


def test_the_largest_component_of_each_resample_is_scipys(random):
    ends, statistics = np.column_stack(np.triu_indices(30, 1)), random.random((20, 435))
    for row, size in zip(
        statistics, largest_components(statistics, np.full(435, 0.96), ends), strict=True
    ):
        labels = connected_components(squareform(row > 0.96))[1]
        assert size == np.bincount(labels[ends[row > 0.96, 0]]).max()


@pytest.mark.parametrize(
    ("draw", "small", "ways"), [("normal", 10, 1), ("lognormal", 10, 2), ("lognormal", 30, 1)]
)
def test_permutations_join_the_flips_for_skewed_errors_in_unequal_groups(random, draw, small, ways):
    people = pd.DataFrame({"group": ["a"] * small + ["b"] * (60 - small)})
    values = getattr(random, draw)(size=(60, 400))
    assert len(run_test(values, people, "group", "group").inference.nulls) == ways
