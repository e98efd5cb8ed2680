"""The report's pictures of a BOLD run's motion and signal."""

from pathlib import Path
from typing import Any

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.formats.images import read_mask, read_masked
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.functional.denoising import displacements, kept_volumes
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.reports.anatomy import AnatomyPictures
from fcsc_bids.reports.figures import charts
from fcsc_bids.reports.page import Page


def _carpet(bold: Path, mask: Image, pictures: AnatomyPictures) -> dict[str, Array]:
    shares = [sample(pictures.tissue(name), mask.support()) for name in ("GM", "WM", "CSF")]
    tissue = np.argmax(shares, axis=0)
    chosen = np.arange(len(tissue)) % max(1, len(tissue) // 500) == 0
    values = read_masked(bold, unmask(chosen, mask))
    return {name: values[tissue[chosen] == n] for n, name in enumerate(("Grey", "White", "CSF"))}


def add_motion(
    page: Page,
    pictures: AnatomyPictures,
    bold: Path,
    mask: Path,
    confounds: Path,
    fd_threshold_mm: float,
) -> None:
    """Add motion traces over a carpet plot."""

    def draw() -> Any:
        table = read_own_table(confounds)
        censored = ~kept_volumes(table, fd_threshold_mm)
        table = table.assign(framewise_displacement=displacements(table))
        return charts.motion(table, censored, _carpet(bold, read_mask(mask), pictures))

    page.figure(
        "Motion and signal",
        "Orange bands are censored volumes. In a good run, framewise displacement (FD) stays "
        "under about 0.3 mm, and the voxels below, shown before denoising, have no strong stripe "
        "outside those bands. With a breathing filter, FD is that of the filtered motion.",
        draw,
    )
