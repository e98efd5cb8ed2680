"""TRX, TCK and TRK, read and written a batch at a time."""

import json
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.errors import UserError
from fcsc_bids.formats.files import replacing, require_file
from fcsc_bids.geometry.image import Grid
from fcsc_bids.threads import chunks
from fcsc_bids.tracking.streamlines import Streamlines

FORMATS = ("trx", "tck", "trk")
MAXIMUM_STREAMLINES = 100_000_000
_STREAMLINES, _POINTS = 4096, 1 << 18  # in a batch
_MOST_POINTS = 1 << 26  # in a batch, whatever a damaged file claims


def _check_count(path: Path, count: int) -> None:
    if count > MAXIMUM_STREAMLINES:
        fault = f"claims {count:,} streamlines, over the limit of {MAXIMUM_STREAMLINES:,}"
        raise UserError(path, fault, "Give a subset of them.")


def _tck_batches(path: Path) -> Iterator[Streamlines]:
    """nibabel reads the header; its loop over streamlines would cost more than all the rest."""
    header = nib.streamlines.TckFile.load(path, lazy_load=True).header
    _check_count(path, int(header.get("count", 0)))
    dtype = np.dtype(">f4" if header["datatype"].endswith("BE") else "<f4")
    rows = np.zeros((0, 3), dtype=np.float32)
    with path.open("rb") as file:
        file.seek(int(header["file"].split()[1]))
        while (block := file.read(12 * _POINTS)) and len(rows) < _MOST_POINTS:
            rows = np.concatenate([rows, np.frombuffer(block, dtype).reshape(-1, 3)])
            is_break = np.isnan(rows[:, 0])
            if len(breaks := np.flatnonzero(is_break)):
                points = np.compress(~is_break[: breaks[-1]], rows[: breaks[-1]], axis=0)
                yield Streamlines(points, np.diff(breaks, prepend=-1) - 1)
                rows = rows[breaks[-1] + 1 :]
    if len(rows) != 1 or not np.isinf(rows).all():
        raise EOFError


def _trx_batches(path: Path) -> Iterator[Streamlines]:
    """trx-python maps its file for writing, which a read-only tractogram does not allow."""
    with zipfile.ZipFile(path) as archive:

        def member(start: str) -> tuple[str, str]:
            (name,) = (n for n in archive.namelist() if n.removeprefix("./").startswith(start))
            return name, name.rpartition(".")[2]

        header = json.loads(archive.open(member("header.json")[0]).read(1 << 20))
        count = header["NB_STREAMLINES"]
        _check_count(path, count)
        if count == 0:
            return
        name, kind = member("offsets.")
        offsets = np.frombuffer(archive.open(name).read(count * np.dtype(kind).itemsize), kind)
        sizes = np.diff(offsets.astype(np.int64), append=header["NB_VERTICES"])
        name, kind = member("positions.3.")
        with archive.open(name) as positions:
            for part in chunks(count, _STREAMLINES):
                total = int(sizes[part].sum())
                if len(sizes) != count or sizes[part].min() < 0 or total > _MOST_POINTS:
                    raise ValueError("the offsets do not match the header")
                points = np.frombuffer(positions.read(3 * total * np.dtype(kind).itemsize), kind)
                yield Streamlines(points.astype(np.float32).reshape(total, 3), sizes[part])


def _trk_batches(path: Path) -> Iterator[Streamlines]:
    file = nib.streamlines.TrkFile.load(path, lazy_load=True)
    claimed, count = int(file.header["nb_streamlines"]), 0
    _check_count(path, claimed)
    lines = iter(file.streamlines)
    while batch := list(islice(lines, _STREAMLINES)):
        count += len(batch)
        yield Streamlines.of([line.astype(np.float32) for line in batch])
    if count < claimed:
        raise EOFError


def read_batches(path: Path) -> Iterator[Streamlines]:
    """Read streamlines in batches, in world RAS mm. Empty ones are kept, so that weights match."""
    require_file(path)
    kind = path.suffix.lower()[1:]
    if kind not in FORMATS:
        raise UserError(path, "is not a .trx, .tck or .trk file", "Convert it to one of those.")
    try:
        for batch in {"trx": _trx_batches, "tck": _tck_batches, "trk": _trk_batches}[kind](path):
            if not np.isfinite(batch.points).all():
                raise UserError(path, "has missing or non-finite points", "Export it again.")
            yield batch
    except (MemoryError, UserError):
        raise
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        fault = f"is cut short, or is not a {path.suffix} tractogram"
        raise UserError(path, fault, "Copy or export it again.") from error


def _write_trx(
    path: Path, batches: Iterable[Streamlines], grid: Grid, weights: Array | None
) -> None:
    """trx-python stamps the time into its archive; the same streamlines must give the same file."""
    # Within 256 mm of the origin, half precision is good to 0.06 mm.
    kind = "float32" if np.abs(grid.corners()).max() > 256 else "float16"
    sizes = [np.zeros(1, dtype=np.int64)]
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(zipfile.ZipInfo(f"positions.3.{kind}"), "w", force_zip64=True) as member:
            for batch in batches:
                member.write(batch.points.astype(kind).tobytes())
                sizes.append(batch.sizes)
        offsets = np.cumsum(np.concatenate(sizes))
        header = {
            "DIMENSIONS": list(grid.shape),
            "VOXEL_TO_RASMM": grid.affine.tolist(),
            "NB_VERTICES": int(offsets[-1]),
            "NB_STREAMLINES": len(offsets) - 1,
        }
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        archive.writestr(zipfile.ZipInfo("offsets.uint64"), offsets.astype("<u8").tobytes())
        if weights is not None:
            archive.writestr(zipfile.ZipInfo("dps/weight.float32"), weights.astype("<f4").tobytes())


def _write_tck(path: Path, batches: Iterable[Streamlines]) -> None:
    with path.open("wb") as file:
        file.seek(128)
        count = 0
        for batch in batches:
            rows = np.insert(batch.points, np.cumsum(batch.sizes), np.nan, axis=0)
            file.write(rows.astype("<f4").tobytes())
            count += len(batch)
        file.write(np.full(3, np.inf, dtype="<f4").tobytes())
        file.seek(0)
        file.write(
            f"mrtrix tracks\ncount: {count}\ndatatype: Float32LE\nfile: . 128\nEND\n".encode()
        )


def write_batches(
    path: Path, batches: Iterable[Streamlines], grid: Grid, weights: Array | None = None
) -> None:
    """Write TRX, TCK or TRK, by the file's ending. A TRX holds any `weights`, as `dps/weight`."""
    with replacing(path) as draft:
        if path.suffix == ".trx":
            _write_trx(draft, batches, grid, weights)
        elif path.suffix == ".tck":
            _write_tck(draft, batches)
        else:
            field = nib.streamlines.Field
            header = {
                field.VOXEL_TO_RASMM: grid.affine,
                field.VOXEL_SIZES: grid.spacing,
                field.DIMENSIONS: grid.shape,
                field.VOXEL_ORDER: "".join(nib.aff2axcodes(grid.affine)),
            }
            lines = (line for batch in batches for line in batch.lines())
            lazy = nib.streamlines.LazyTractogram(lambda: lines, affine_to_rasmm=np.eye(4))
            nib.streamlines.TrkFile(lazy, header).save(str(draft))
