"""`fcsc match`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from fcsc_bids.errors import UserError
from fcsc_bids.features.arguments import add_mask, add_tool
from fcsc_bids.formats import images
from fcsc_bids.formats.images import read_mask_on
from fcsc_bids.formats.region_tables import read_reference_networks
from fcsc_bids.formats.tables import write_table
from fcsc_bids.functional.components import Limits, match_maps
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.resources.atlases import yeo_networks


def _references(a: Namespace, maps: Image) -> tuple[tuple[str, ...], Image]:
    if a.reference.lower() in ("yeo7", "yeo-7"):
        names, networks = yeo_networks()
        return names, resample(networks, maps.grid)
    names, references = read_reference_networks(Path(a.reference))
    images.check_same_grid(Path(a.reference), references.grid, maps.grid, a.maps.name)
    return names, references


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write `matches.tsv`, and `matched`: for each reference in turn, its map."""
    maps = images.read_image(a.maps)
    maps = maps.like(maps.data.reshape(*maps.grid.shape, -1))
    names, references = _references(a, maps)
    used = read_mask_on(a.mask, maps.grid, a.maps).data & (bool(a.mask) | maps.data.any(axis=3))
    if not (maps.data[used].any() and references.data[used].any()):
        raise UserError(a.maps, "shares no voxel with the reference", "Bring both into one space.")
    matches = match_maps(
        Limits(*a.limits)(maps.data[used]), Limits(*a.reference_limits)(references.data[used])
    )
    write_table(
        workspace.folder / "matches.tsv",
        matches.assign(name=np.take(names, matches["reference"])),
    )
    ordered = np.zeros(references.data.shape, dtype=np.float32)
    ordered[..., matches["reference"]] = maps.data[..., matches["map"]]
    workspace.image("matched", maps.like(ordered))


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc match`."""
    summary = "Match maps, such as ICA's, one to one with reference maps."
    options = add_tool(tools, "match", summary, _run)
    options.file("maps", "MAPS", "one map in each volume")
    options.add(
        "reference",
        metavar="REFERENCE",
        help="likewise, or a label image, on the same grid; or Yeo7, for maps in template space",
    )
    add_mask(options, required=False)
    for flag, what in (("--limits", "maps"), ("--reference-limits", "reference")):
        options.add(
            flag,
            type=float,
            nargs=2,
            default=(-float("inf"), float("inf")),
            metavar=("FLOOR", "CEILING"),
            help=f"in the {what}, values under the floor count as 0 and values over the ceiling as "
            "it",
        )
