"""Another tool's transforms to and from the template, as our own."""

from collections.abc import Callable

import numpy as np

from fcsc_bids.anatomy.normalization import SPACING, Normalization
from fcsc_bids.arrays import Points
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.transforms import Warp, map_points
from fcsc_bids.resources.templates import template_grid

PointMap = Callable[[Points], Points]


def sample_normalization(to_template: PointMap, to_subject: PointMap, mask: Image) -> Normalization:
    """Dense warps sampled from two point maps, around the brain `mask` and over the template."""
    native, standard = grid_around(mask.support(), SPACING, margin=12.0), template_grid(SPACING)
    return Normalization(
        Warp.from_targets(native, to_template(native.points())),
        Warp.from_targets(standard, to_subject(standard.points())),
    )


def round_trip_error_mm(warps: Normalization, mask: Image) -> float:
    """The median distance by which brain points miss their start, after both warps."""
    some = mask.support()[::500]
    back = map_points(some, warps.subject_to_template, warps.template_to_subject)
    return float(np.median(np.linalg.norm(back - some, axis=1)))
