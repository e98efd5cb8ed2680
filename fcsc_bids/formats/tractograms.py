"""Whole tractograms as TRX, TCK or TRK."""

import zipfile
from pathlib import Path

from fcsc_bids.errors import UserError
from fcsc_bids.formats.files import require_file
from fcsc_bids.formats.streamline_batches import FORMATS, read_batches, write_batches
from fcsc_bids.geometry.image import Grid
from fcsc_bids.tracking.streamlines import Streamlines

__all__ = ["FORMATS", "read_tractogram", "write_tractogram"]
MAXIMUM_TRACTOGRAM_BYTES = 16 * 2**30


def write_tractogram(path: Path, streamlines: Streamlines, grid: Grid) -> None:
    """Write TRX, TCK or TRK, by the file's ending. `grid` is the streamlines' reference image."""
    write_batches(path, [streamlines], grid)


def _unpacked_size(path: Path) -> int:
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        return path.stat().st_size


def read_tractogram(path: Path) -> Streamlines:
    """Read a whole tractogram in world RAS mm, less any streamline of under two points."""
    require_file(path)
    if _unpacked_size(path) > MAXIMUM_TRACTOGRAM_BYTES:
        raise UserError(path, "holds over 16 GB of streamlines", "Give a subset of them.")
    batches = read_batches(path)
    return Streamlines.joined([b if b.sizes.min() > 1 else b.subset(b.sizes > 1) for b in batches])
