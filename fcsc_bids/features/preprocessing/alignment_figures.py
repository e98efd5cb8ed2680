"""The report's pictures of a run's coregistration and distortion correction."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fcsc_bids.formats.images import read_image
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import smooth
from fcsc_bids.reports.anatomy import AnatomyPictures
from fcsc_bids.reports.page import Page

_METHODS = {
    "pepolar": "opposite phase encoding (PEPOLAR)",
    "phasediff": "phase-difference map",
    "phases": "two-phase field map",
    "direct": "direct field map",
    "anatomy": "registration to the T1w",
    "imported": "as preprocessed",
    "none": "not corrected",
}


def _without_shading(image: Image) -> Image:
    """A head coil's shading can hide the little contrast that an echo-planar image has."""
    head = image.like(image.data > 0.5 * image.data.mean())
    level = smooth(image.like(image.data * head.data), 14.0).data / (smooth(head, 14.0).data + 1e-3)
    return image.like(image.data / np.maximum(level, image.data.mean()))


def _outlined(pictures: AnatomyPictures, epi: Path) -> Any:
    return pictures.outlined(_without_shading(read_image(epi)))


def add_coregistration(
    page: Page, pictures: AnatomyPictures, before: Path | None, after: Path
) -> None:
    """The run's reference under the T1w's contours."""
    draw = partial(_outlined, pictures)
    page.figure(
        "Registration to the T1w",
        "The lines come from the T1w. Ventricles should fill their outlines, and the darker white "
        "matter should lie inside the orange line.",
        {"Before": partial(draw, before), "After": partial(draw, after)}
        if before
        else partial(draw, after),
    )


def add_distortion(
    page: Page,
    pictures: AnatomyPictures,
    method: str,
    shift_mm: float | None,
    before: Path | None,
    after: Path,
) -> None:
    """A toggle if the run was corrected here, or else a line of text."""
    if before is None:
        page.text(f"Susceptibility distortion: {_METHODS[method]}.")
        return
    draw = partial(_outlined, pictures)
    page.figure(
        f"Distortion correction: {_METHODS[method]}",
        f"One voxel in twenty moved by over {shift_mm:g} mm. The frontal and temporal lobes and "
        "the ventricles should move onto the lines.",
        {"Before": partial(draw, before), "After": partial(draw, after)},
    )
