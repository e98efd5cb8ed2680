"""The ROIs that tools are given, as label images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fcsc_bids.errors import UserError
from fcsc_bids.formats import images
from fcsc_bids.formats.region_tables import number_by_row, read_region_table, table_beside
from fcsc_bids.geometry.image import Grid, Image


@dataclass(frozen=True, eq=False)
class Network:
    """ROIs numbered from 1 in the order of `names`, and the subfolder for their results."""

    labels: Image
    names: list[str]
    folder: str


def read_networks(
    paths: tuple[Path, ...], grid: Grid, of: Path, *, most: int = 5000
) -> list[Network]:
    """Each volume of each label image. ROIs are named by a table beside it, or by number."""
    found = []
    for path in paths:
        image, table = images.read_labels(path, None), table_beside(path)
        images.check_same_grid(path, image.grid, grid, of.name)
        given = dict(read_region_table(table)[["index", "name"]].to_numpy()) if table else {}
        for volume in np.moveaxis(image.data.reshape(*grid.shape, -1), 3, 0):
            indices = np.unique(volume[volume > 0])
            if len(indices) > most or not image.data.any():
                raise UserError(path, f"has {len(indices)} ROIs", f"Give from 1 to {most}.")
            found.append(
                (
                    number_by_row(Image(volume, grid.affine), indices),
                    [given.get(n, str(n)) for n in indices],
                )
            )
    several = len(found) > 1
    return [
        Network(labels, names, f"network-{n:02d}" * several)
        for n, (labels, names) in enumerate(found, 1)
        if names
    ]
