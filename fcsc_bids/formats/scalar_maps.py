"""A user's scalar map, to be averaged along tracts."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.arguments import Argument, Input
from fcsc_bids.formats.images import check_dimensions, image_stem, read_header, stored_volumes
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import downsample

_MATRICES = ("count", "endpoints", "length", "voxels", "weight")
_RESERVED = (*_MATRICES, "first", "pairs", "second", "volume")


def read_scalar_map(path: Input) -> Image:
    """Read a 3D map, with NaN where it is not finite: a 0 there would pull every mean down."""
    check_dimensions(path, header := read_header(path), 3)
    (values,) = stored_volumes(path, header)
    if (missing := ~np.isfinite(values)).any():
        values[missing] = np.nan
        seen = f"{missing.sum()} voxels are not finite."
        note("info", seen, "They were left out of the means.", path)
    return Image(values, header.grid.affine)


def given_maps(maps: Mapping[str, Any] | None) -> list[tuple[str, Argument]]:
    """Pair each name of the API's `maps` with its image, as `named_maps` does with a file."""
    for name in maps or {}:
        if name in _MATRICES or name.endswith("_sd"):
            raise ValueError(f"A map cannot be named '{name}', since a matrix is.")
    return [(name, Argument(f"maps['{name}']", image)) for name, image in (maps or {}).items()]


def named_maps(choices: Sequence[str], taken: Sequence[str] = ()) -> tuple[tuple[str, Path], ...]:
    """Parse `--map`: each choice is NAME=FILE, or a file that gives the name, as a BIDS label."""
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


def read_map_on(path: Input, fa: Image) -> Image:
    """Read a map onto the grid of `fa`, with NaN where it has no value or does not reach."""
    image = read_scalar_map(path)
    if not image.grid.matches(fa.grid):
        known = np.isfinite(image.data)
        values, share = (
            downsample(image.like(data.astype(np.float32)), fa.grid).data
            for data in (np.where(known, image.data, 0), known)
        )
        image = fa.like(values / np.where(share >= 0.5, share, np.nan))
    missing = np.isnan(image.data[fa.data > 0]).mean()
    if missing == 1:
        fault = "has no value within the tensor's mask"
        raise UserError(path, fault, "Bring it into the space of the diffusion series.")
    if missing > 0.05:
        seen = f"The map has no value in {missing:.0%} of the tensor's mask."
        note("warning", seen, "Its means leave those voxels out; check its space.", path)
    return image
