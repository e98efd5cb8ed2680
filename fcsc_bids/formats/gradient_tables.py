"""bval and bvec files."""

from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.diffusion.gradients import B0_THRESHOLD, Gradients, bvec_to_world
from fcsc_bids.errors import UserError
from fcsc_bids.findings import counted, note
from fcsc_bids.formats.arguments import Input
from fcsc_bids.formats.tables import read_number_rows
from fcsc_bids.formats.text import write_text
from fcsc_bids.geometry.image import Grid

HIGHEST_REFERENCE_B = 200.0  # above this, a volume cannot stand in for b=0
_QSIPREP_B0_THRESHOLD = 100.0
_CORRECT = "Convert the series again, or correct the table."


def _read_rows(path: Input, *, allow_missing: bool) -> Array:
    if isinstance(path, Path):
        return read_number_rows(path, allow_missing=allow_missing)
    rows = np.array(path.value, dtype=float, ndmin=2)
    if rows.ndim > 2 or not (np.isfinite(rows) | (allow_missing & np.isnan(rows))).all():
        raise UserError(path, "is not a table of finite numbers", _CORRECT)
    return rows


def _read_vectors(path: Input) -> Array:
    grid = np.nan_to_num(_read_rows(path, allow_missing=True))  # some converters write NaN for b=0
    if len(grid) == 3:
        return grid.T
    if grid.shape[1] == 3:
        return grid
    fault = f"has {len(grid)} rows of {grid.shape[1]} values, not three components a volume"
    raise UserError(path, fault, "Write it as three rows, with a column for each volume.")


def _check_lengths(bvec: Input, bvalues: Array, lengths: Array, weighted: Mask) -> None:
    """Vectors must have unit length, unless their lengths only repeat what the b-values say."""
    if not (odd := np.flatnonzero(weighted & (np.abs(lengths - 1) > 0.05))).size:
        return
    share = bvalues[weighted] / bvalues[weighted].max()
    for expected in (np.sqrt(share), share):
        ratios = lengths[weighted] / expected
        if share.min() < 0.9 and np.ptp(ratios) < 0.05 * ratios.mean():
            seen = "The vectors are not of unit length: their lengths follow the b-values."
            note("warning", seen, "They were normalised, and the b-values were kept.", bvec)
            return
    fault = (
        f"has a vector of length {lengths[odd[0]]:.2f} for volume {odd[0] + 1}, so the b-values "
        "may not be the ones that were applied"
    )
    remedy = "Convert the series again, or write the protocol's b-values with unit vectors."
    raise UserError(bvec, fault, remedy)


def _checked(
    bvalues: Array, vectors: Array, bval: Input, bvec: Input, b0_threshold: float
) -> tuple[Gradients, Mask]:
    """Unit directions in the frame of `vectors`, less the scanner's averages, which are marked."""
    if bvalues.min() < 0 or bvalues.max() > 50_000 or 0 < bvalues.max() < min(b0_threshold, 5):
        fault = f"has b-values from {bvalues.min():g} to {bvalues.max():g}"
        raise UserError(bval, fault, "Give them in s/mm2, as 0 and 1000 are.")
    weighted, lengths = bvalues > b0_threshold, np.linalg.norm(vectors, axis=1)
    if not weighted.any():
        fault = f"has no b-value above {b0_threshold:g} s/mm2, so no volume is weighted"
        raise UserError(bval, fault, "Check that the table belongs to this image.")
    if weighted.all():
        fault = f"has no b=0 volume: its lowest value is {bvalues.min():g}"
        remedy = "Each series needs one. Check that the table belongs to this image."
        if bvalues.min() <= min(HIGHEST_REFERENCE_B, bvalues.max() / 2):
            remedy = f"If that is the reference, pass --b0-threshold {np.ceil(bvalues.min()):g}."
        raise UserError(bval, fault, remedy)
    trace = weighted & (lengths < 1e-3)
    weighted &= ~trace
    if not weighted.any():
        raise UserError(bvec, "has no direction for any weighted volume", _CORRECT)
    _check_lengths(bvec, bvalues, lengths, weighted)
    if trace.any():
        seen = (
            f"There is a b-value but no direction for {counted(int(trace.sum()), 'volume')}, as "
            "for a scanner's trace."
        )
        note("warning", seen, "Those were left out.", bvec)
    directions = np.zeros(vectors.shape)
    directions[weighted] = vectors[weighted] / lengths[weighted, None]
    return Gradients(bvalues, directions)[~trace], ~trace


def _read_pair(bval: Input, bvec: Input, volumes: int) -> tuple[Array, Array]:
    bvalues, vectors = _read_rows(bval, allow_missing=False).ravel(), _read_vectors(bvec)
    if not len(bvalues) == len(vectors) == volumes:
        has = {bval: f"has {len(bvalues)} values", bvec: f"has {len(vectors)} vectors"}
        wrong, other = (bval, bvec) if len(bvalues) != volumes else (bvec, bval)
        fault = f"{has[wrong]} but the image has {volumes} volumes ({other.name} {has[other]})"
        raise UserError(wrong, fault, _CORRECT)
    return bvalues, vectors


def read_gradients(
    bval: Input, bvec: Input, grid: Grid, volumes: int, *, b0_threshold: float = B0_THRESHOLD
) -> tuple[Gradients, Mask]:
    """The table of an image on `grid`, in world RAS, and which of its volumes that table covers.

    Volumes with a b-value but no direction are the scanner's own averages, and are left out.
    """
    gradients, kept = _checked(*_read_pair(bval, bvec, volumes), bval, bvec, b0_threshold)
    return Gradients(gradients.bvalues, gradients.directions @ bvec_to_world(grid).T), kept


def read_qsiprep_gradients(
    table: Path, grid: Grid, volumes: int, *, b0_threshold: float
) -> tuple[Gradients, Mask]:
    """Read gradients and kept volumes from a .b file in world RAS, or QSIPrep's bvec and bval.

    That bvec breaks the BIDS rule: its vectors follow the voxel axes with no change of sign.
    """
    bval = table
    if table.suffix == ".bvec":
        bval = table.with_suffix(".bval")
        bvalues, vectors = _read_pair(bval, table, volumes)
        vectors = vectors @ grid.axes.T
    else:
        rows = np.nan_to_num(read_number_rows(table, allow_missing=True))
        if rows.shape[1] != 4:
            raise UserError(table, "does not have the columns x y z b", "Copy it again.")
        if len(rows) != volumes:
            fault = f"has {len(rows)} directions but the image has {volumes} volumes"
            raise UserError(table, fault, "Copy both again.")
        bvalues, vectors = rows[:, 3], rows[:, :3]
    if b0_threshold < bvalues.min() <= _QSIPREP_B0_THRESHOLD:
        b0_threshold = _QSIPREP_B0_THRESHOLD
        done = f"Values up to {b0_threshold:g} were taken as b=0, as QSIPrep takes them."
        note("info", f"The lowest b-value is {bvalues.min():g}.", done, bval)
    return _checked(bvalues, vectors, bval, table, b0_threshold)


def write_gradients(bval: Path, bvec: Path, gradients: Gradients, grid: Grid) -> None:
    """Write the bval and bvec files of an image on `grid`, by the BIDS rule."""
    write_text(bval, " ".join(f"{b:g}" for b in gradients.bvalues) + "\n")
    rows = (gradients.directions @ bvec_to_world(grid)).T
    write_text(bvec, "".join(" ".join(f"{v + 0:.7f}" for v in row) + "\n" for row in rows))
