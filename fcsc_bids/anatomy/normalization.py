"""Deformable registration of a brain to the template, in both directions."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.anatomy.tissues import priors_at, tissue_levels
from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Grid, Image, apply_affine, grid_around
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.registration import (
    detail_correlation,
    invert_warp,
    register_deformable,
    register_linear,
)
from fcsc_bids.geometry.resampling import downsample, resample_mask
from fcsc_bids.geometry.transforms import (
    Transform,
    Warp,
    fit_affine,
    is_plausible,
    map_points,
    translation,
)
from fcsc_bids.resources.templates import template_grid, template_mask

SPACING = 2.0
# Opposite corners in template mm: of the ventricles with what they displace, and of the whole
# field of view in which the template is published.
_AROUND_THE_VENTRICLES = np.array([[-48.0, -84.0, -38.0], [48.0, 48.0, 50.0]])
_TEMPLATE_VIEW = np.array([[-96.0, -132.0, -78.0], [96.0, 96.0, 114.0]])


@dataclass(frozen=True, eq=False)
class Normalization:
    """Maps of points between a subject and the template, the linear part included."""

    subject_to_template: Warp
    template_to_subject: Warp

    def template_to_subject_affine(self) -> Affine:
        """The affine nearest to `template_to_subject` over the brain."""
        points = template_mask(8.0).support()
        return fit_affine(points, self.template_to_subject(points))

    def covering(self, view: Grid) -> "Normalization":
        """The warps, extended over all of the subject's `view` and of the template's.

        ITK takes the displacement beyond a field to be zero, and so would paint brain in the neck.
        """
        affine = self.template_to_subject_affine()
        return Normalization(
            _extended(self.subject_to_template, view.corners(), np.linalg.inv(affine)),
            _extended(self.template_to_subject, _TEMPLATE_VIEW, affine),
        )


def _extended(warp: Warp, corners: Points, affine: Affine) -> Warp:
    """`warp` on more of its own lattice, where it goes on from its edge as `affine` does."""
    grid = warp.displacement.grid
    voxels = grid.to_voxels(corners)
    before = np.maximum(np.ceil(-voxels.min(axis=0)), 0).astype(int)
    after = np.maximum(np.ceil(voxels.max(axis=0) + 1 - grid.shape), 0).astype(int)
    wider = Grid(tuple((before + grid.shape + after).tolist()), grid.affine @ translation(-before))
    linear, wider_linear = (
        Warp.from_targets(lattice, apply_affine(affine, lattice.points())).displacement
        for lattice in (grid, wider)
    )
    rest = np.pad(warp.displacement.data - linear.data, [*np.c_[before, after], (0, 0)], "edge")
    # Steps of 1/128 mm are far finer than the estimate, and let the file compress.
    return Warp(wider_linear.like(np.rint((wider_linear.data + rest) * 128) / 128))


def _match_ventricles(t1w: Image, template: Image, template_to_t1w: Affine) -> Warp | None:
    """A coarse warp from the affinely placed brain to the template; None if no levels show.

    Local correlation sees nothing inside a large ventricle, and leaves the caudate there. The
    squared difference does see it, once both images have the same tissue levels.
    """
    grid = grid_around(_AROUND_THE_VENTRICLES, 3.0)
    fixed, moving = downsample(t1w, grid, template_to_t1w), downsample(template, grid)
    inside = (fixed.data > 0) & resample_mask(template_mask(SPACING), grid).data
    priors = priors_at(grid.points(inside))
    try:
        levels, wanted = (tissue_levels(image.data[inside], priors)[0] for image in (fixed, moving))
    except DataError:
        return None

    def calibrated(image: Image, means: Array) -> Image:
        return image.like(np.interp(image.data, np.r_[0, means], np.r_[0, wanted]))

    # With the subject fixed, the warp shrinks ventricles, which its smoothing resists far less.
    return register_deformable(
        calibrated(fixed, levels),
        calibrated(moving, wanted),
        start=np.eye(4),
        iterations=(40, 40),
        smoothness_mm=(6.0, 1.5),
        metric="difference",
    )


def normalize(
    brain: Image,
    template: Image,
    *,
    start: Affine,
    smoothness_mm: tuple[float, float] = (4.0, 1.4),
    covered: Image | None = None,
    t1_weighted: bool = False,
    threads: int = 1,
) -> tuple[Normalization, float]:
    """Register a skull-stripped image to a template of the same contrast, and score the result.

    `template` lies on the 2 mm template grid and `start` maps its points to the subject's.
    `covered`, in subject space, marks a field of view that may cut the brain. With
    `t1_weighted`, the ventricles are matched first.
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
    to_subject: list[Transform] = [affine]
    to_template: list[Transform] = [np.linalg.inv(affine)]
    if t1_weighted and (ventricles := _match_ventricles(subject, template, affine)):
        to_subject.insert(0, invert_warp(ventricles))
        to_template.append(ventricles)
    warp = register_deformable(
        template,
        downsample(brain, template.grid, *to_subject),
        start=np.eye(4),
        iterations=(40, 30, 8),
        smoothness_mm=smoothness_mm,
        mask=compared(dilate(template_mask(SPACING), 6.0), affine),
        threads=threads,
    )
    result = Normalization(
        Warp.from_targets(grid, map_points(grid.points(), *to_template, invert_warp(warp))),
        Warp.from_targets(template.grid, map_points(template.grid.points(), warp, *to_subject)),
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
