"""One hypothesis tested on every measure, with one p over all of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.findings import listed, note
from fcsc_bids.networks.statistics import sentences
from fcsc_bids.networks.statistics.balance import describe_sample, note_confounds
from fcsc_bids.networks.statistics.formula import DesignError
from fcsc_bids.networks.statistics.measures import Measure, outcome_name
from fcsc_bids.networks.statistics.multiplicity import Correction
from fcsc_bids.networks.statistics.settings import ALPHA, InferenceSettings
from fcsc_bids.networks.statistics.study import MINUTES, Model, Result

PRIMARY = ("fc", "sc")  # each has as large a share of the error rate as all other measures
_CLEAR_CHANGE = 3  # the ratio of two p values on either side of ALPHA that is more than a near miss
COMPONENT_COLUMNS = [
    *("measure", "component", "edges", "regions", "positive", "negative", "hubs"),
    *("p_fwe", "p_over_measures"),
]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The `results` of each measure, and the tables that are about all of them.

    `tests` has a row for each measure, `components` one for each NBS component, and `sample` one
    for each covariate in each group. `p` covers every test, and is NaN if none could be run.
    """

    model: Model
    results: list[Result]
    tests: pd.DataFrame
    components: pd.DataFrame
    sample: pd.DataFrame
    p: float
    headline: str
    detail: str


def _run_tests(
    model: Model, measures: Sequence[Measure], settings: InferenceSettings, threads: int
) -> list[Result]:
    """A measure whose subjects cannot carry the model is left out, with a finding."""
    results, refused = [], {}
    for measure in (measure for measure in measures if np.isfinite(measure.values).any()):
        try:
            results.append(model.test(measure, settings, threads=threads))
        except DesignError as error:
            refused[measure.family.name] = error
    if not results:
        nothing = DesignError("has no measured value to test", "Check the measures.")
        raise next(iter(refused.values()), nothing)
    for fault in dict.fromkeys(error.fault for error in refused.values()):
        names = listed([name for name, error in refused.items() if error.fault == fault])
        note("warning", f"For {names}, the design {fault}.", "Those measures were not tested.")
    return results


def _note_limits(model: Model, results: Sequence[Result]) -> None:
    if (floor := max(result.inference.smallest_p for result in results)) > ALPHA:
        note(
            "warning",
            f"The resamples for {model.term} allow no p under {floor:.2g}.",
            "Read the effects and their intervals; a test needs more subjects or permutations.",
        )
    if crowded := [result for result in results if result.sample.not_added]:
        names = listed([result.measure.family.name or "the values" for result in crowded])
        note(
            "warning",
            f"The design leaves no room to allow for {crowded[0].sample.not_added[0]} in {names}.",
            "An effect there may be one of head motion.",
        )


def _correct(results: Sequence[Result]) -> Correction:
    others = sum(r.measure.family.name not in PRIMARY and r.tested > 0 for r in results)
    shares = [1 if r.measure.family.name in PRIMARY else 1 / max(others, 1) for r in results]
    return Correction([result.inference for result in results], shares)


def _with_corrected_p(result: Result, correction: Correction) -> Result:
    table = result.table.copy()
    table.insert(table.columns.get_loc("p_fdr") + 1, "p_over_measures", np.nan)
    if result.tested:
        statistics = result.inference.table["statistic"].dropna()
        corrected = correction.p(result.inference, "maximum", statistics.to_numpy())
        table.loc[statistics.index, "p_over_measures"] = corrected
    return replace(result, table=table)


def _components(result: Result, correction: Correction) -> list[list[Any]]:
    """A row of `COMPONENT_COLUMNS` for each connected set of edges over the NBS threshold."""
    if "nbs" not in result.inference.observed:
        return []
    edges, inference, rows = result.table.query("component > 0"), result.inference, []
    sizes = np.bincount(edges["component"].astype(int))[1:]
    p_values = np.c_[inference.p("nbs", sizes), correction.p(inference, "nbs", sizes)]
    ends, rising = edges[["region_a", "region_b"]].to_numpy(), (edges["t"] > 0).to_numpy()
    for number, (size, p) in enumerate(zip(sizes, p_values, strict=True), 1):
        own = edges["component"].to_numpy() == number
        degrees, positive = Counter(ends[own].ravel()), rising[own].sum()
        hubs = ", ".join(name for name, _ in degrees.most_common(3))
        name = result.measure.family.name
        rows.append([name, number, size, len(degrees), positive, size - positive, hubs, *p])
    return rows


def _detectable(result: Result, correction: Correction) -> dict[str, float]:
    """The smallest effect in one typical outcome that the headline would find with its power."""
    if not result.tested:
        return dict.fromkeys(("detectable_effect", "detectable_d", "detectable_r"), np.nan)
    design, table = result.sample.design, result.inference.table
    t = correction.detectable_t(result.inference, design.tested.columns.shape[1])
    effect, d = (t * (table["standard_error"] / by).median() for by in (1, table["residual_sd"]))
    return {
        "detectable_effect": effect,
        "detectable_d": d if result.table["cohens_d"].count() else np.nan,
        "detectable_r": t / np.sqrt(t**2 + table["df"].median()),
    }


def _test_row(result: Result, correction: Correction) -> dict[str, Any]:
    family, best, inference = result.measure.family, result.strongest, result.inference
    row = {
        "measure": family.name,
        "title": family.title,
        "outcome": family.outcome,
        "unit": family.unit,
        "table": f"{family.level}.tsv",
        "subjects": result.sample.subjects,
        "paired": result.sample.design.kind == "within",
        "comparison": result.sample.design.kind,
        "also_allowed_for": ", ".join(result.sample.added) or None,
        "tested": result.tested,
        "significant": result.count("p_over_measures"),
        "significant_fwe": result.count("p_fwe"),
        "significant_fdr": result.count("p_fdr"),
        "strongest": outcome_name(best) if result.tested else None,
        "p_fwe": best["p_fwe"],
        "p_over_measures": correction.p_of_measure(inference),
        "p_parametric": best["p_parametric"],
        "smallest_possible_p": inference.smallest_p,
        "permutations": inference.permutations,
        "exhaustive": inference.exhaustive,
    }
    for test in ("maximum", "omnibus", "nbs"):
        own = corrected = np.nan
        if test in inference.observed:
            statistic = np.array(inference.observed[test])
            own = float(inference.p(test, statistic))
            corrected = float(correction.p(inference, test, statistic))
        row |= {f"p_{test}": own, f"p_{test}_over_measures": corrected}
    del row["p_maximum"]  # that is `p_fwe`
    return row | _detectable(result, correction)


def _with_other_gsr(result: Result, other: Result, correction: Correction) -> Result:
    """Add each outcome's t and p with the other treatment of the global signal."""
    found = _with_corrected_p(other, correction).table[["t", "p", "p_over_measures"]]
    return replace(result, table=result.table.join(found.add_suffix("_other_gsr")))


def _depends_on_gsr(result: Result, p: float, other_p: float) -> bool:
    """Whether the measure's verdict changes clearly, or a significant outcome loses all support."""
    smaller, larger = sorted((p, other_p))
    hits = result.table[result.table["p_over_measures"] <= ALPHA]
    lost = (hits["p_other_gsr"] > ALPHA) | (hits["t"] * hits["t_other_gsr"] < 0)
    return bool(lost.any() or (smaller <= ALPHA < larger and larger > _CLEAR_CHANGE * smaller))


@dataclass(frozen=True, eq=False)
class OtherGsr:
    """The FC measures again, with the global signal regressed out if it was not, and the reverse.

    `regressed` is whether it was regressed out of the measures that are tested.
    """

    measures: Mapping[str, Measure]
    regressed: bool


def analyse(
    model: Model,
    measures: Sequence[Measure],
    settings: InferenceSettings,
    *,
    confounds: pd.DataFrame,
    other_gsr: OtherGsr | None = None,
    threads: int = 1,
) -> Analysis:
    """Test the model's hypothesis on every measure, and say what the tests support.

    `confounds` has further columns to describe the sample by, for the rows of its covariates.
    """
    results = _run_tests(model, measures, settings, threads)
    _note_limits(model, results)
    correction = _correct(results)
    results = [_with_corrected_p(result, correction) for result in results]
    rows = [_test_row(result, correction) for result in results]
    components = [row for result in results for row in _components(result, correction)]
    again = {
        place: model.test(other_gsr.measures[row["measure"]], settings, threads=threads)
        for place, row in enumerate(rows)
        if other_gsr and row["tested"] and row["measure"] in other_gsr.measures
    }
    other_correction = _correct([again.get(n, result) for n, result in enumerate(results)])
    for place, other in again.items():
        results[place] = _with_other_gsr(results[place], other, other_correction)
        row, other_p = rows[place], other_correction.p_of_measure(other.inference)
        row["p_other_gsr"] = other_p
        row["depends_on_gsr"] = _depends_on_gsr(results[place], row["p_over_measures"], other_p)
    regressed = bool(other_gsr and other_gsr.regressed)
    for result, row in zip(results, rows, strict=True):
        row["sentence"] = sentences.describe_measure(model, result, row, regressed=regressed)
    tests = pd.DataFrame(rows)
    if dependent := [row["measure"] for row in rows if row.get("depends_on_gsr")]:
        seen = f"The result for {listed(dependent)} depends on global signal regression."
        note("warning", seen, "The tables give it both ways: report both.")
    tested = pd.Index(sorted({row for result in results for row in result.sample.covariates.index}))
    added = {name for result in results for name in result.sample.added} - {MINUTES}
    sample = describe_sample(model, confounds, tested, added)
    note_confounds(model, sample)
    p = float(tests["p_over_measures"].min())
    return Analysis(
        model,
        results,
        tests,
        pd.DataFrame(components, columns=COMPONENT_COLUMNS),
        sample,
        p,
        *sentences.headline(model, tests, correction.tests),
    )
