"""A user's scalar map, to be averaged along tracts."""

import re
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import collecting, note
from fcsc_bids.formats.images import image_stem, read_image
from fcsc_bids.geometry.image import Image

_RESERVED = (
    "count",
    "endpoints",
    "first",
    "length",
    "pairs",
    "second",
    "volume",
    "voxels",
    "weight",
)


def read_scalar_map(path: Path) -> Image:
    """NaN where the file has no finite value: as 0, such a voxel would pull every mean down."""
    with collecting() as findings:
        image = read_image(path, 3)
    for finding in findings:
        if "not finite" in finding.seen:
            stored = np.asarray(nib.load(path).dataobj)  # type: ignore[attr-defined]
            image.data[~np.isfinite(stored).reshape(image.data.shape)] = np.nan
            note("info", finding.seen, "They were left out of the means.", path)
        else:
            note(finding.severity, finding.seen, finding.done, path)
    return image


def named_maps(choices: Sequence[str], taken: Sequence[str] = ()) -> tuple[tuple[str, Path], ...]:
    """Each choice is NAME=FILE, or a file, which then gives the name. Names are BIDS labels."""
    maps: dict[str, Path] = {}
    for choice in choices:
        named = re.fullmatch(r"([A-Za-z0-9]+)=(.+)", choice)
        path = Path(named[2] if named else choice).expanduser()
        name = named[1] if named else re.sub(r"[^A-Za-z0-9]", "", image_stem(path))
        if name.lower() in ("", *_RESERVED, *taken, *map(str.lower, maps)):
            fault = f"would be named '{name}', which is taken"
            raise UserError(choice, fault, "Give it another name, as NAME=FILE.", ExitCode.USAGE)
        maps[name] = path
    return tuple(maps.items())
