"""The columns of a design matrix: how numbers, categories and their interactions are coded."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.findings import listed
from fcsc_bids.networks.statistics.formula import DesignError, Formula, Term, Variable, quoted

MAXIMUM_LEVELS = 100
_SMOOTH_PERCENTILES = (10, 30, 50, 70, 90)  # where a smooth curve's heights are compared


@dataclass(frozen=True, eq=False)
class Coding:
    """A term's (rows, columns), and named (contrasts, columns) of their coefficients."""

    columns: Array
    contrasts: Array
    names: list[str]


def factor_levels(values: pd.Series, reference: str = "") -> list[str]:
    """A factor's levels: the reference first, then alphabetically, with numbers by size."""
    levels = sorted(set(values.astype(str)), key=lambda v: (v.isdigit() and len(v), v.casefold()))
    first = [level for level in levels if level.casefold() == reference.casefold()]
    if reference and not first:
        raise DesignError(
            f"takes '{reference}' as the reference of {values.name}, which nobody has",
            f"Choose from: {listed(levels)}.",
        )
    return first + [level for level in levels if level not in first]


def is_factor(formula: Formula, covariates: pd.DataFrame, column: str) -> bool:
    """Whether a column holds categories: it is text, or the formula marks it with `C()`."""
    return column in formula.factors or covariates[column].dtype.kind not in "fiu"


def _pairwise(codes: Array, labels: list[str]) -> tuple[Array, list[str]]:
    """The contrast of every pair of rows of `codes`, and its name."""
    pairs = list(combinations(range(len(labels)), 2))
    return (
        np.array([codes[second] - codes[first] for first, second in pairs]),
        [f"{labels[second]} minus {labels[first]}" for first, second in pairs],
    )


def _code_factor(values: pd.Series, reference: str) -> Coding:
    """Levels sum to zero, so that a main effect is an average effect."""
    levels = factor_levels(values, reference)
    if len(levels) > min(MAXIMUM_LEVELS, max(2, 0.75 * len(values))):
        raise DesignError(
            f"has {len(levels)} categories of {values.name} in {len(values)} rows "
            f"({listed(levels, 3)})",
            f"If these are amounts, give them as bare numbers and write "
            f"N({quoted(str(values.name))}); otherwise merge categories.",
        )
    codes = np.vstack([-np.ones(len(levels) - 1), np.eye(len(levels) - 1)])
    return Coding(
        codes[pd.Index(levels).get_indexer(values.astype(str))], *_pairwise(codes, levels)
    )


def _code_smooth(values: Array, variable: Variable) -> Coding:
    """A natural cubic spline with knots at quantiles. Contrasts compare heights of the curve."""
    distinct = np.unique(values)
    if len(distinct) <= variable.smooth_columns + 1:
        raise DesignError(
            f"has {variable}, but {variable.column} has only {len(distinct)} different values",
            f"Write C({quoted(variable.column)}) to give each its own mean.",
        )
    shares = np.linspace(0, 1, variable.smooth_columns + 1)
    knots = np.quantile(values, shares)
    knots = knots if np.diff(knots).all() else np.quantile(distinct, shares)
    spline = scipy.interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    places = np.percentile(distinct, _SMOOTH_PERCENTILES)
    columns, labels = spline(values), [f"{variable.column} {place:.3g}" for place in places]
    return Coding(columns - columns.mean(axis=0), *_pairwise(spline(places), labels))


def _code_variable(formula: Formula, covariates: pd.DataFrame, variable: Variable) -> Coding:
    name, column = variable.column, covariates[variable.column]
    if column.nunique() < 2:
        raise DesignError(
            f"has {name}, which is '{column.iloc[0]}' for everyone who can be used",
            "Leave it out.",
        )
    if is_factor(formula, covariates, name):
        if not variable.is_plain:
            raise DesignError(
                f"has {variable}, but {name} holds categories", f"Write {quoted(name)} alone."
            )
        return _code_factor(column, formula.factors.get(name, ""))
    values = column.to_numpy(dtype=float)
    if variable.function == "s":
        return _code_smooth(values, variable)
    if variable.function == "log":
        if values.min() <= 0:
            who = covariates["participant_id"].iloc[int(values.argmin())]
            raise DesignError(
                f"has {variable}, but {name} is {values.min():g} for {who}",
                f"A logarithm needs values over 0; s({quoted(name)}) takes any.",
            )
        values = np.log(values)
    elif variable.function:
        own_mean = column.groupby(covariates["participant_id"]).transform("mean").to_numpy()
        values = values - own_mean if variable.function == "within" else own_mean
        if np.ptp(values) <= 1e-9 * np.ptp(column):
            raise DesignError(
                f"has {variable}, but {name} does not vary {variable.function} subjects",
                "Leave that term out.",
            )
    centred = values - values.mean()
    return Coding(centred[:, None] ** variable.power, np.ones((1, 1)), [f"per unit {variable}"])


def _crossed_name(first: str, second: str) -> str:
    """The name of an interaction's column, such as "patient minus control, per unit age"."""
    first, second = sorted((first, second), key=lambda name: name.startswith("per unit"))
    return f"{first}, {'' if second.startswith('per unit') else 'by '}{second}"


def _cross(first: Coding, second: Coding) -> Coding:
    columns = first.columns[:, :, None] * second.columns[:, None, :]
    return Coding(
        columns.reshape(len(columns), -1),
        np.kron(first.contrasts, second.contrasts),
        [_crossed_name(one, other) for one in first.names for other in second.names],
    )


def code_terms(formula: Formula, covariates: pd.DataFrame) -> dict[Term, Coding]:
    """Each term's columns, centred and scaled to about 1, and contrasts in their own units."""
    codings = {}
    for term in formula.terms:
        coding = reduce(_cross, [_code_variable(formula, covariates, v) for v in term.variables])
        scale = np.abs(coding.columns).max() or 1.0
        codings[term] = Coding(coding.columns / scale, coding.contrasts / scale, coding.names)
    return codings


def side_by_side(codings: list[Coding]) -> Coding:
    """The coding of a joint test of several terms."""
    return Coding(
        np.hstack([coding.columns for coding in codings]),
        scipy.linalg.block_diag(*(coding.contrasts for coding in codings)),
        [name for coding in codings for name in coding.names],
    )
