"""Deformable registration of a brain to the template, in both directions."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Affine
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.registration import (
    detail_correlation,
    register_deformable,
    register_linear,
)
from fcsc_bids.geometry.resampling import downsample, resample_mask
from fcsc_bids.geometry.transforms import Warp, fit_affine, invert_points, is_plausible, map_points
from fcsc_bids.resources.templates import template_grid, template_mask

SPACING = 2.0


@dataclass(frozen=True, eq=False)
class Normalization:
    """Maps of points between a subject and the template, the linear part included."""

    subject_to_template: Warp
    template_to_subject: Warp

    def template_to_subject_affine(self) -> Affine:
        """The affine nearest to `template_to_subject` over the brain."""
        points = template_mask(8.0).support()
        return fit_affine(points, self.template_to_subject(points))


def normalize(
    brain: Image,
    template: Image,
    *,
    start: Affine,
    smoothness_mm: tuple[float, float] = (4.0, 1.4),
    covered: Image | None = None,
    threads: int = 1,
) -> tuple[Normalization, float]:
    """Register a skull-stripped image to a template of the same contrast, and score the result.

    `template` lies on the 2 mm template grid and `start` maps its points to the subject's.
    `covered`, in subject space, marks a field of view that may cut the brain.
    """
    grid = grid_around(brain.support(), SPACING, margin=12.0)
    subject = downsample(brain, grid)

    def compared(region: Image, affine: Affine) -> Image:
        if covered is None:
            return region
        return region.like(region.data & resample_mask(covered, region.grid, affine).data)

    coarse = template_grid(4.0)
    affine = register_linear(
        downsample(template, coarse),
        downsample(subject, grid_around(grid.corners(), 4.0)),
        start=start,
        freedom=12,
        metric="correlation",
        iterations=(20,),
        mask=compared(dilate(template_mask(4.0), 8.0), start),
    )
    affine = affine if is_plausible(affine) else start
    warp = register_deformable(
        template,
        subject,
        start=affine,
        iterations=(40, 30, 8),
        smoothness_mm=smoothness_mm,
        mask=compared(dilate(template_mask(SPACING), 6.0), affine),
        threads=threads,
    )
    result = Normalization(
        Warp.from_targets(
            grid, invert_points(warp, map_points(grid.points(), np.linalg.inv(affine)))
        ),
        Warp.from_targets(template.grid, map_points(template.grid.points(), warp, affine)),
    )
    return result, normalization_score(
        subject, template, result, compared(template_mask(SPACING), affine)
    )


def normalization_score(
    brain: Image, template: Image, warps: Normalization, within: Image | None = None
) -> float:
    """How well the inner detail of a skull-stripped image follows the template's, once warped."""
    aligned = downsample(brain, template.grid, warps.template_to_subject)
    return detail_correlation(template, aligned, within or template_mask(SPACING))
