"""Repairs to a three-class segmentation in the middle of the brain, where intensity misleads.

Nuclei are nearly as bright as white matter, and a ventricle's wall or a lesion of white matter is
as dark as cortex. Functions take (voxels, 3) shares of CSF, grey and white matter within a mask,
and those voxels' (voxels, 3) positions in the template.
"""

import numpy as np
from scipy import ndimage

from fcsc_bids.anatomy.priors import nucleus_priors, periventricular_zone, zone_without_grey
from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import sample, smooth

_FEWEST_VOXELS = 20
_WALL_MM = 1.5


def _density(values: Array, examples: Array) -> Array:
    """Gaussian density at `values`, with the median and interquartile range of `examples`."""
    low, middle, high = np.percentile(examples, [25, 50, 75])
    sd = max((high - low) / 1.349, 0.01 * abs(middle), 1e-12)
    # The tails are flat, so that a voxel far from every class is left to the priors.
    return np.exp(-0.5 * np.minimum(((values - middle) / sd) ** 2, 16)) / sd


def with_grey_nuclei(shares: Array, values: Array, in_template: Points) -> Array:
    """Move the white matter that is really thalamus, striatum or pallidum to grey matter.

    Each nucleus has a Gaussian of its own, learnt from the `values` in its core, and competes with
    the white matter around it. Where no edge shows, as at the pallidum, the prior decides.
    """
    near = np.flatnonzero(nucleus_priors().grid.contains(in_template))
    priors = sample(nucleus_priors(), in_template[near])
    possible = priors.sum(axis=1) > 0.001
    near, priors = near[possible], priors[possible]
    values, (fluid, _, white) = values[near], shares[near].T
    outside = np.maximum(1 - priors.sum(axis=1), 0)
    around = (outside > 0.9) & (white > 0.5)
    if around.sum() < _FEWEST_VOXELS:
        return shares
    for_nuclei = np.zeros(len(near))
    for prior in priors.T:
        core = (prior > 0.7) & (fluid < 0.5)
        if core.sum() >= _FEWEST_VOXELS:
            for_nuclei += prior * _density(values, values[core])
    for_white = outside * _density(values, values[around])
    result = shares.copy()
    result[near] += np.outer(white * for_nuclei / (for_nuclei + for_white + 1e-30), [0, 1, -1])
    return np.clip(result, 0, 1)


def without_false_grey(shares: Array, values: Array, in_template: Points) -> Array:
    """Far from any real grey matter, read a grey T1w value as a mix of white matter and fluid."""
    pure_fluid, pure_white = shares[:, 0] > 0.8, shares[:, 2] > 0.8
    if min(pure_fluid.sum(), pure_white.sum()) < _FEWEST_VOXELS:
        return shares
    dark, bright = np.median(values[pure_fluid]), np.median(values[pure_white])
    zone = sample(zone_without_grey(), in_template, order=0)
    fluid = np.clip((bright - values[zone]) / max(bright - dark, 1e-12), 0, 1)
    result = shares.copy()
    result[zone] += shares[zone, 1:2] * np.c_[fluid, -np.ones_like(fluid), 1 - fluid]
    return np.clip(result, 0, 1)


def with_ventricle_walls(shares: Array, t1w: Image, mask: Image, in_template: Points) -> Array:
    """Read the voxels that line the lateral ventricles as a mix of fluid and the tissue behind."""
    zone = unmask(sample(periventricular_zone(), in_template, order=0), mask).data
    tissues = unmask(shares, mask).data
    if (zone & (tissues[..., 0] > 0.5)).sum() < _FEWEST_VOXELS:
        return shares
    # Only the voxel size matters below, so the box can keep the whole image's affine.
    box = ndimage.find_objects(zone.astype(np.uint8))[0]
    zone, values, local = zone[box], t1w.data[box], tissues[box]
    fluid = local[..., 0] > 0.5
    thickness = max(_WALL_MM, mask.grid.spacing.max())
    reached = dilate(mask.like(fluid & zone), thickness).data
    behind = mask.data[box] & ~reached & ~fluid
    weight = smooth(mask.like(behind), thickness).data
    wall = reached & zone & ~fluid & (weight > 1e-3)

    def mean_behind(data: Array) -> Array:
        return smooth(mask.like(data * behind), thickness).data[wall] / weight[wall]

    level, white = mean_behind(values), mean_behind(local[..., 2] > local[..., 1])
    span = np.maximum(level - np.median(values[fluid & zone]), 1e-12)
    solid = 1 - np.clip((level - values[wall]) / span, 0, 1)
    local[wall] = np.c_[1 - solid, solid * (1 - white), solid * white]
    return np.clip(tissues[mask.data], 0, 1)
