"""bval and bvec files."""

from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.diffusion.gradients import B0_THRESHOLD, Gradients, bvec_to_world
from fcsc_bids.errors import UserError
from fcsc_bids.findings import counted, note
from fcsc_bids.formats.tables import read_number_rows
from fcsc_bids.formats.text import write_text
from fcsc_bids.geometry.image import Grid

_CORRECT = "Convert the series again, or correct the table."


def _read_vectors(path: Path) -> Array:
    grid = np.nan_to_num(
        read_number_rows(path, allow_missing=True)
    )  # some converters write NaN for b=0
    if len(grid) == 3:
        return grid.T
    if grid.shape[1] == 3:
        return grid
    fault = f"has {len(grid)} rows of {grid.shape[1]} values, not three components a volume"
    raise UserError(path, fault, "Write it as three rows, with a column for each volume.")


def read_gradients(
    bval: Path, bvec: Path, grid: Grid, volumes: int, *, b0_threshold: float = B0_THRESHOLD
) -> tuple[Gradients, Mask]:
    """The table of an image on `grid`, in world RAS, and which of its volumes that table covers.

    Volumes with a b-value but no direction are the scanner's own averages, and are left out.
    """
    bvalues, vectors = read_number_rows(bval, allow_missing=False).ravel(), _read_vectors(bvec)
    if not len(bvalues) == len(vectors) == volumes:
        has = {bval: f"has {len(bvalues)} values", bvec: f"has {len(vectors)} vectors"}
        wrong, other = (bval, bvec) if len(bvalues) != volumes else (bvec, bval)
        fault = f"{has[wrong]} but the image has {volumes} volumes ({other.name} {has[other]})"
        raise UserError(wrong, fault, _CORRECT)
    if bvalues.min() < 0 or not b0_threshold < bvalues.max() <= 50_000:
        fault = f"has b-values from {bvalues.min():g} to {bvalues.max():g}"
        raise UserError(bval, fault, "Give them in s/mm2, as 0 and 1000 are.")
    weighted, lengths = bvalues > b0_threshold, np.linalg.norm(vectors, axis=1)
    if weighted.all():
        fault = f"has no b=0 volume: its lowest value is {bvalues.min():g}"
        raise UserError(bval, fault, "If that is the reference, raise --b0-threshold above it.")
    trace = weighted & (lengths < 1e-3)
    weighted &= ~trace
    if not weighted.any():
        raise UserError(bvec, "has no direction for any weighted volume", _CORRECT)
    if (odd := np.flatnonzero(weighted & (np.abs(lengths - 1) > 0.05))).size:
        fault = f"has a vector of length {lengths[odd[0]]:.2f} for volume {odd[0] + 1}"
        remedy = (
            "Use unit vectors. If the lengths encode the weighting, scale each b by their square."
        )
        raise UserError(bvec, fault, remedy)
    if trace.any():
        seen = (
            f"There is a b-value but no direction for {counted(int(trace.sum()), 'volume')}, as "
            "for a scanner's trace."
        )
        note("warning", seen, "Those were left out.", bvec)
    directions = np.zeros(vectors.shape)
    directions[weighted] = vectors[weighted] / lengths[weighted, None] @ bvec_to_world(grid).T
    return Gradients(bvalues, directions)[~trace], ~trace


def read_qsiprep_gradients(
    table: Path, grid: Grid, volumes: int, *, b0_threshold: float
) -> Gradients:
    """From a .b file, which is in world RAS; or from QSIPrep's bvec and the bval beside it.

    That bvec breaks the BIDS rule: its vectors follow the voxel axes with no change of sign.
    """
    if table.suffix == ".bvec":
        as_bids, _ = read_gradients(
            table.with_suffix(".bval"), table, grid, volumes, b0_threshold=b0_threshold
        )
        gradients = as_bids.rotated(grid.axes @ bvec_to_world(grid).T)
    else:
        rows = read_number_rows(table, allow_missing=False)
        if rows.shape[1] != 4:
            raise UserError(table, "does not have the columns x y z b", "Copy it again.")
        lengths = np.maximum(np.linalg.norm(rows[:, :3], axis=1, keepdims=True), 1e-9)
        gradients = Gradients(rows[:, 3], rows[:, :3] / lengths * (rows[:, 3:] > b0_threshold))
    if len(gradients.bvalues) != volumes:
        fault = f"has {len(gradients.bvalues)} directions but the image has {volumes} volumes"
        raise UserError(table, fault, "Copy both again.")
    return gradients


def write_gradients(bval: Path, bvec: Path, gradients: Gradients, grid: Grid) -> None:
    """By the BIDS rule, for an image on `grid`."""
    write_text(bval, " ".join(f"{b:g}" for b in gradients.bvalues) + "\n")
    rows = (gradients.directions @ bvec_to_world(grid)).T
    write_text(bvec, "".join(" ".join(f"{v + 0:.7f}" for v in row) + "\n" for row in rows))
