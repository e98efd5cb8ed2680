"""Who was tested, and whether the tested term goes with anything else about them."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.findings import note
from fcsc_bids.networks.statistics.coding import MAXIMUM_LEVELS, factor_levels, is_factor
from fcsc_bids.networks.statistics.formula import quoted
from fcsc_bids.networks.statistics.settings import ALPHA
from fcsc_bids.networks.statistics.study import MINUTES, Model

COLUMNS = ["variable", "level", "group", "n", "mean", "sd", "r", "p", "differs", "allowed_for"]
EVERYONE = "all"


def _is_amount(values: pd.Series) -> bool:
    return values.dtype.kind in "fiu"


def _p_between(first: pd.Series, second: pd.Series) -> tuple[float, float]:
    """Spearman's r of two amounts, or NaN; and the p of no association, by ranks or by counts."""
    known = first.notna() & second.notna()
    first, second = sorted((first[known], second[known]), key=_is_amount)
    if min(first.nunique(), second.nunique()) < 2:
        return np.nan, np.nan
    if _is_amount(first):
        r, p = scipy.stats.spearmanr(first, second)
        return r, p
    if _is_amount(second):
        return np.nan, scipy.stats.kruskal(*(part for _, part in second.groupby(first))).pvalue
    return np.nan, scipy.stats.chi2_contingency(pd.crosstab(first, second)).pvalue


def _p_within(values: pd.Series, levels: pd.Series, people: pd.Series) -> float:
    """The p of no difference between the levels, in the people who have all of them."""
    table = values.groupby([people, levels]).mean().unstack().dropna().to_numpy()
    if len(table) < 2 or not np.ptp(table, axis=1).any():
        return np.nan
    if table.shape[1] == 2:
        return float(scipy.stats.wilcoxon(*table.T).pvalue)
    return float(scipy.stats.friedmanchisquare(*table.T).pvalue)


def _once_each(values: pd.Series, keys: list[pd.Series]) -> pd.Series:
    """One value for each person: the mean of an amount, or the first category."""
    grouped = values.groupby(keys, sort=False)
    return grouped.mean() if _is_amount(values) else grouped.first()


def _association(values: pd.Series, tested: pd.Series, people: pd.Series) -> tuple[float, float]:
    """The association of a covariate with the tested term, with nobody counted twice."""
    if _is_amount(tested) or tested.groupby(people).nunique().max() == 1:
        return _p_between(_once_each(values, [people]), _once_each(tested, [people]))
    if _is_amount(values):
        return np.nan, _p_within(values, tested, people)
    return _p_between(values, tested)


def _describe(values: pd.Series, groups: pd.Series, people: pd.Series) -> Iterator[dict[str, Any]]:
    levels = [] if _is_amount(values) else factor_levels(values.dropna())[:MAXIMUM_LEVELS]
    for group, part in values.groupby(groups, observed=True):
        own = _once_each(part, [people[part.index]]).dropna()
        if _is_amount(values):
            yield {"group": group, "n": len(own), "mean": own.mean(), "sd": own.std()}
        for level in levels:
            yield {"level": level, "group": group, "n": (own.astype(str) == level).sum()}


def _groups(model: Model, table: pd.DataFrame) -> pd.Series:
    """Each row's group: its levels of the tested factors, in their order."""
    factors = [name for name in model.term.columns if is_factor(model.formula, table, name)]
    if not factors:
        return pd.Series(EVERYONE, table.index)
    labels = table[factors].astype(str)
    first = factor_levels(labels[factors[0]], model.formula.factors.get(factors[0], ""))
    names = labels.agg(", ".join, axis=1)
    order = pd.DataFrame({"first": labels[factors[0]].map(first.index), "name": names})
    return names.astype(pd.CategoricalDtype(order.sort_values(["first", "name"])["name"].unique()))


def describe_sample(
    model: Model, confounds: pd.DataFrame, rows: pd.Index, added: Collection[str]
) -> pd.DataFrame:
    """A table of `COLUMNS` about these `rows` of the covariates: a row for each variable and group.

    `p` is that of no association with the tested term, and `r` is Spearman's for two amounts.
    `added` are the columns that the tests allowed for beside the formula's.
    """
    table, formula = model.covariates.loc[rows], model.formula
    variables = confounds.loc[rows].assign(**{name: table[name] for name in formula.columns})
    people, groups = table["participant_id"], _groups(model, table)
    counts = {"subjects": people.groupby(groups, observed=True).nunique()}
    if people.duplicated().any():
        counts["scans"] = people.groupby(groups, observed=True).size()
    if model.family:
        counts["families"] = table[model.family].groupby(groups, observed=True).nunique()
    found: list[dict[str, Any]] = [
        {"variable": name, "group": group, "n": count}
        for name, by_group in counts.items()
        for group, count in by_group.items()
    ]
    for name in dict.fromkeys([*formula.columns, *confounds]):
        values, about = variables[name], {"variable": name}
        if name not in model.term.columns:
            tests = [_association(values, table[tested], people) for tested in model.term.columns]
            r, p = min(tests, key=lambda test: np.nan_to_num(test[1], nan=2))
            p = np.minimum(p * len(tests), 1)
            about |= {"r": r, "p": p, "differs": bool(p <= ALPHA)}
            about["allowed_for"] = name in formula.columns or name in added
        elif not _is_amount(values):
            continue
        found += [about | row for row in _describe(values, groups, people)]
    return pd.DataFrame(found, columns=COLUMNS)


def note_confounds(model: Model, sample: pd.DataFrame) -> None:
    """Warn of each variable in `describe_sample` that goes with the term and is not allowed for."""
    differing = sample[sample["differs"].eq(True) & sample["allowed_for"].eq(False)]
    for name, p in differing[["variable", "p"]].drop_duplicates().to_numpy():
        seen = f"{name} {'differs by' if model.categorical else 'varies with'} {model.term}"
        done = f"An effect may be its doing: add + {quoted(name)} to the design to allow for it."
        if name == MINUTES:
            done = (
                "The tests allow for the greater noise of shorter scans, but for no other effect."
            )
        note("warning", f"{seen} (p = {p:.2g}), and is not in the design.", done)
