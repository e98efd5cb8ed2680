"""Brain extraction: a whole-head template is fitted to the T1w, and brings its mask along."""

import numpy as np

from fcsc_bids.anatomy.bias import correct_bias
from fcsc_bids.anatomy.placement import place_template
from fcsc_bids.arrays import Affine
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.morphology import dilate, solid
from fcsc_bids.geometry.registration import register_deformable
from fcsc_bids.geometry.resampling import downsample, resample, resample_mask, sample, smooth
from fcsc_bids.geometry.transforms import invert_points, map_points
from fcsc_bids.resources.templates import head_template


def place_head(t1w: Image) -> Affine:
    """A first affine from template points to the T1w's."""
    coarse = downsample(t1w, grid_around(t1w.grid.corners(), 4.0))
    return place_template(*head_template(4.0), coarse)


def extract_brain(t1w: Image, template_to_t1w: Affine, *, threads: int = 1) -> Image:
    """The brain mask on the T1w's grid, with the fluid that lies on the cortex."""
    head, brain = head_template(3.0)
    t1w_to_template = np.linalg.inv(template_to_t1w)
    grid = grid_around(map_points(brain.support(), template_to_t1w), 2.0, margin=24.0)
    subject = downsample(t1w, grid)
    subject = correct_bias(subject, resample_mask(brain, grid, t1w_to_template))
    # Fat can be several times brighter than white matter, and would rule every window it is in.
    ceiling = np.percentile(sample(subject, map_points(brain.support(), template_to_t1w)), 98)
    subject = smooth(subject.like(np.minimum(subject.data, 1.2 * ceiling)), 1.0)
    warp = register_deformable(
        head,
        subject,
        start=template_to_t1w,
        iterations=(30, 20),
        smoothness_mm=(7.0, 2.5),
        mask=dilate(brain, 9.0),
        threads=threads,
    )
    near = dilate(resample_mask(brain, grid, t1w_to_template), 14.0)
    in_template = invert_points(warp, map_points(near.support(), t1w_to_template))
    share = np.zeros(grid.shape, dtype=np.float32)
    share[near.data] = sample(brain, in_template)
    # Colin27's mask hugs the cortex: this level lies about 1.5 mm outside it, and closes the sulci.
    outline = resample(smooth(near.like(share), 2.5), t1w.grid).data > 0.3
    return t1w.like(solid(outline & (t1w.data > 0)))
