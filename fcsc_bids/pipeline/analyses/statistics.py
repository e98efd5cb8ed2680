"""The files of one tested term."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.bids.records import FORMAT_VERSION
from fcsc_bids.findings import listed, note
from fcsc_bids.formats.images import MNI_CODE, write_image
from fcsc_bids.formats.tables import write_table
from fcsc_bids.formats.text import write_json
from fcsc_bids.networks.statistics.design import SESSION, factor_levels, is_factor
from fcsc_bids.networks.statistics.formula import DesignError
from fcsc_bids.networks.statistics.inference import ALPHA
from fcsc_bids.networks.statistics.measures import Measure, outcome_name
from fcsc_bids.networks.statistics.study import (
    Model,
    Result,
    correct_over_measures,
    describe_result,
)
from fcsc_bids.pipeline.analyses.connectomes import Connectomes
from fcsc_bids.pipeline.analyses.parcellation import Parcellation


def term_folder(text: str, model: Model) -> str:
    """The term as typed, where a folder can be called that: `age`, but `group_by_session`."""
    if re.fullmatch(r"\w+", text):
        return text
    return re.sub(r"\W", "_", str(model.term).replace(":", "_by_"))


def connectome_measures(connectomes: Connectomes) -> list[Measure]:
    """Edges, and their means within and between networks."""
    regions, found = connectomes.regions, []
    for edges in connectomes.edges(by_session=True):
        found += [edges.by_edge(regions.names), edges.by_network(regions.networks)]
    return found


def run_tests(
    model: Model, measures: Sequence[Measure], *, permutations: int, seed: int, threads: int
) -> list[Result]:
    """A measure whose subjects cannot carry the model is left out, with a finding."""
    results, refused = [], {}
    for measure in (measure for measure in measures if np.isfinite(measure.values).any()):
        try:
            results.append(
                model.test(measure, permutations=permutations, seed=seed, threads=threads)
            )
        except DesignError as error:
            refused[measure.family.name] = error
    if refused and not results:
        raise next(iter(refused.values()))
    for fault in dict.fromkeys(error.fault for error in refused.values()):
        names = listed([name for name, error in refused.items() if error.fault == fault])
        note("warning", f"For {names}, the design {fault}.", "Those measures were not tested.")
    if (floor := max((r.inference.smallest_p for r in results), default=0)) > ALPHA:
        note(
            "warning",
            f"The permutations for {model.term} allow no p under {floor:.2g}.",
            "Read the effects and their intervals; a test needs more subjects or permutations.",
        )
    return results


def _summary_row(model: Model, result: Result, p_over_measures: float) -> dict[str, Any]:
    family, best, tested = result.measure.family, result.strongest, result.table["p"].count()
    return {
        "measure": family.name,
        "title": family.title,
        "outcome": family.outcome,
        "unit": family.unit,
        "table": f"{family.level}.tsv",
        "subjects": result.sample.subjects,
        "paired": result.sample.design.paired,
        "tested": tested,
        "significant_fwe": result.count("p_fwe"),
        "significant_fdr": result.count("p_fdr"),
        "strongest": outcome_name(best) if tested else None,
        "p_fwe": best["p_fwe"],
        "p_over_measures": p_over_measures,
        "p_parametric": best["p_parametric"],
        "smallest_possible_p": result.inference.smallest_p,
        "permutations": result.inference.permutations,
        "exhaustive": result.inference.exhaustive,
        "sentence": describe_result(model, result),
    }


def _left_out(model: Model, results: Sequence[Result], earlier: pd.DataFrame) -> pd.DataFrame:
    """Those who are out of every test, then those who are out of some."""
    measures: dict[tuple[str, str], list[str]] = {}
    for result in results:
        used = set(result.sample.covariates["participant_id"])
        for name in sorted(set(model.covariates["participant_id"]) - used):
            reason = "One session only" if name in result.sample.unpaired else "No data"
            measures.setdefault((name, reason), []).append(result.measure.family.name)
    rows = [
        (name, None, f"{why} for {', '.join(names)}.") for (name, why), names in measures.items()
    ]
    if unpaired := [name for name, why in measures if why != "No data"]:
        seen = f"The test of {model.term} compares sessions, and {listed(unpaired)} had only one."
        note("warning", seen, "They were left out of it: left_out.tsv lists them.")
    return pd.DataFrame([*earlier.to_numpy().tolist(), *rows], columns=earlier.columns)


def _blank_sessions(table: pd.DataFrame) -> pd.DataFrame:
    return table.replace({SESSION: {"": None}})


def write_statistics(
    folder: Path,
    model: Model,
    results: Sequence[Result],
    regions: Parcellation,
    left_out: pd.DataFrame,
) -> None:
    """All that the report needs is among these files."""
    for level in dict.fromkeys(result.measure.family.level for result in results):
        tables = [result.table for result in results if result.measure.family.level == level]
        write_table(folder / f"{level}.tsv", pd.concat(tables))
    tests = [
        _summary_row(model, result, p)
        for result, p in zip(results, correct_over_measures(results), strict=True)
    ]
    write_table(folder / "tests.tsv", pd.DataFrame(tests))
    write_table(folder / "covariates.tsv", _blank_sessions(model.covariates))
    write_table(folder / "left_out.tsv", _left_out(model, results, left_out))
    columns = list(dict.fromkeys(variable.column for variable in model.term.variables))
    values = {
        result.measure.family.name: model.adjusted_values(result, result.strongest.name)[
            list(dict.fromkeys(["participant_id", SESSION, *columns, "adjusted_value"]))
        ]
        for result in results
        if result.table["p"].notna().any()
    }
    if values:
        table = pd.concat(values).droplevel(1).rename_axis("tested_measure").reset_index()
        write_table(folder / "strongest.tsv", _blank_sessions(table))
    levels = {
        name: factor_levels(model.covariates[name], model.formula.factors.get(name, ""))
        for name in model.formula.columns
        if is_factor(model.formula, model.covariates, name)
    }
    summary = {
        "FormatVersion": FORMAT_VERSION,
        "design": str(model.formula),
        "term": str(model.term),
        "term_columns": columns,
        "levels": levels,
        "alpha": ALPHA,
        "region_networks": regions.networks,
    }
    if regions.labels is not None:
        write_image(folder / "regions_dseg.nii.gz", regions.labels, code=MNI_CODE)
    write_json(folder / "summary.json", summary)


def describe_statistics(model: Model, results: Sequence[Result], sc_measure: str) -> str:
    """For the methods text."""
    first = results[0]
    sessions = ""
    if first.sample.design.paired:
        sessions = " Each subject had an intercept, and sessions were permuted within subjects."
    elif len(first.sample.covariates) > first.sample.subjects:
        sessions = " A subject's sessions were averaged."
    tracts = ""
    if any(result.measure.family.name == "sc" for result in results):
        tracts = f" Structural edges were the logarithms of {sc_measure}."
    return (
        f"The term {model.term} of the linear model {model.formula} was tested, two-sided, with "
        f"{'all ' if first.inference.exhaustive else ''}{first.inference.permutations:,} "
        f"permutations of the reduced model's residuals (Freedman and Lane 1983).{sessions}"
        f"{tracts} Within each measure, the family-wise error was controlled by the maximum "
        "statistic, and the false-discovery rate on the pooled permutation null (Benjamini and "
        "Hochberg 1995)."
    )
