"""Mask operations in millimetres."""

import numpy as np
import scipy

from fcsc_bids.arrays import Mask
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.separable import within_reach


def dilate(mask: Image, radius_mm: float) -> Image:
    """Add the voxels within `radius_mm` of the mask."""
    return mask.like(within_reach(mask.data, mask.grid.spacing, radius_mm))


def erode(mask: Image, radius_mm: float) -> Image:
    """Keep the voxels more than `radius_mm` from the outside."""
    return mask.like(~within_reach(~mask.data, mask.grid.spacing, radius_mm))


def largest_component(mask: Mask) -> Mask:
    """The biggest face-connected piece; an empty mask stays empty."""
    if mask.flags.f_contiguous and not mask.flags.c_contiguous:
        return largest_component(mask.T).T  # labelling is far quicker along memory
    labels, count = scipy.ndimage.label(mask)
    return labels == np.bincount(labels[mask]).argmax() if count > 1 else labels > 0


def solid(mask: Mask) -> Mask:
    """The biggest piece, with its cavities filled."""
    outside = largest_component(np.pad(~largest_component(mask), 1, constant_values=True))
    return ~outside[1:-1, 1:-1, 1:-1]
