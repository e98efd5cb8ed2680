"""A preprocessed BOLD series as the tools and the API are given it."""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.errors import UserError
from fcsc_bids.features.arguments import Options, add_mask
from fcsc_bids.findings import note
from fcsc_bids.formats import images
from fcsc_bids.formats.arguments import Input
from fcsc_bids.geometry.image import Image, unmask


def add_bold(options: Options, *, needs_mask: bool = True) -> None:
    """Add a tool's BOLD series and its `--mask`."""
    options.file("bold", "BOLD", "the preprocessed series")
    add_mask(options, required=needs_mask)


def read_bold(series: Input, mask_file: Input | None) -> tuple[Array, Image]:
    """Read (voxels, volumes) and their mask, without the voxels that never change."""
    header = images.read_header(series)
    images.check_dimensions(series, header, 4)
    mask = images.read_mask_on(mask_file, header.grid, series)
    values = images.read_masked(series, mask, time_series=True)
    if not (varies := np.ptp(values, axis=1) > 0).any():
        raise UserError(
            series, "is constant in every voxel that is used", "Check the series and the mask."
        )
    if mask_file and not varies.all():
        note(
            "warning",
            f"{(~varies).sum()} voxels of the mask are constant.",
            "They were left out.",
            series,
        )
    return values[varies], unmask(varies, mask)
