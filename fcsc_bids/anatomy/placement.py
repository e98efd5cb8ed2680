"""A first affine fit of a template, from any head position."""

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import dilate, solid
from fcsc_bids.geometry.registration import detail_correlation, register_linear
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.geometry.transforms import is_plausible, rigid, translation

# (pitch, roll, yaw in degrees; size; rise in mm), tried in turn until one fits well.
_STARTS = (
    (0, 0, 0, 0.92, 0),
    (-20, 0, 0, 0.92, 0),
    (20, 0, 0, 0.92, 0),
    (0, 0, 0, 0.8, -8),
    (0, 0, 0, 0.95, 12),
    (0, 20, 0, 0.9, 0),
    (0, -20, 0, 0.9, 0),
    (0, 0, 20, 0.9, 0),
    (0, 0, -20, 0.9, 0),
    (-40, 0, 0, 0.9, 0),
    (40, 0, 0, 0.9, 0),
)
_GOOD_FIT = 0.45


def head_centre(image: Image) -> Array:
    """A point 70 mm under the crown, which a long neck or a cut cerebellum does not move."""
    bright = image.data[image.data > image.data.mean()]
    head = solid(image.data > 0.25 * np.median(bright)) if bright.size else image.data > np.inf
    if head.sum() * image.grid.voxel_volume < 100_000:
        raise DataError("does not show a head", "Check the image, or convert the series again.")
    points = image.grid.points(head)
    crown = np.percentile(points[:, 2], 99.8)
    return np.r_[points[points[:, 2] > crown - 110, :2].mean(axis=0), crown - 70]


def place_template(template: Image, brain: Image, subject: Image) -> Affine:
    """The affine from template points to subject points. All three images have 4 mm voxels.

    Starts are judged by structures inside the template's `brain`, so that a fit which has locked
    onto bright scalp loses.
    """
    centre, target = head_centre(template), head_centre(subject)
    near_brain = dilate(brain, 6.0)
    best, best_score = translation(target - centre), -np.inf
    for *degrees, size, rise in _STARTS:
        pose = rigid(np.r_[target + np.array([0, 0, rise]), np.radians(degrees)], np.zeros(3))
        fit = pose @ np.diag([size, size, size, 1]) @ translation(-centre)
        fit = register_linear(
            template, subject, start=fit, freedom=7, metric="correlation", iterations=(30, 0)
        )
        if not is_plausible(fit):
            continue
        fit = register_linear(
            template,
            subject,
            start=fit,
            freedom=12,
            metric="correlation",
            iterations=(20,),
            mask=near_brain,
        )
        score = detail_correlation(template, resample(subject, template.grid, fit), brain)
        if is_plausible(fit) and score > best_score:
            best, best_score = fit, score
        if best_score > _GOOD_FIT:
            break
    return best
