"""A user's nuisance signals and censoring, with a row for each volume."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.errors import UserError
from fcsc_bids.formats.arguments import Input
from fcsc_bids.formats.tables import read_number_rows, read_table
from fcsc_bids.formats.text import read_text

_NAME = re.compile(r"(?<![\w./])(?!n/?a\b|nan\b)[^\W\d]\w*", re.IGNORECASE)


def _read_columns(path: Path, volumes: int, columns: Sequence[str] = ()) -> Array:
    """A table if its first line names something; otherwise bare numbers, as AFNI and FSL write."""
    lines = (line.strip(" \t\r\"'") for line in read_text(path).split("\n"))
    first = next((line for line in lines if line and not line.startswith(("#", "sep="))), "")
    if not (columns or _NAME.search(first)):
        values = read_number_rows(path, allow_missing=True)
        values = values.T if len(values) == 1 else values
    elif _NAME.fullmatch(first) and list(columns) in ([], [first]):
        values = read_table(path, (first,)).numbers(first, allow_missing=True)
    else:
        values = read_table(path, columns).numbers(*columns, allow_missing=True)
    if len(values) != volumes:
        fault = f"has {len(values)} rows, but the series has {volumes} volumes"
        raise UserError(path, fault, "Give one row for each volume.")
    return values


def read_regressors(path: Input, volumes: int, columns: Sequence[str] = ()) -> Array:
    """(volumes, n). An `n/a`, as in the first row of a derivative, takes its column's mean."""
    if isinstance(path, Path):
        values = _read_columns(path, volumes, columns)
    else:
        values = np.array(np.transpose(path.value), dtype=float, ndmin=2).T
        if values.shape[:-1] != (volumes,) or np.isinf(values).any():
            fault = f"is not finite numbers of the shape ({volumes}, n)"
            raise UserError(path, fault, "Give one row for each volume.")
    if np.isnan(values).all(axis=0).any():
        raise UserError(path, "has a column with no number", "Leave it out, by --columns.")
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


def read_censor(path: Path, volumes: int) -> Mask:
    """Which volumes are kept."""
    values = _read_columns(path, volumes)
    if values.shape[1] != 1 or not np.isin(values, (0, 1)).all():
        raise UserError(path, "is not one column of 0 and 1", "Give 1 for each volume to keep.")
    return values[:, 0] == 1
