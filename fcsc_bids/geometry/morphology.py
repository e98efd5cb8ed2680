"""Mask operations in millimetres."""

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Mask
from fcsc_bids.geometry.image import Image


def dilate(mask: Image, radius_mm: float) -> Image:
    """Add the voxels within `radius_mm` of the mask."""
    distance = ndimage.distance_transform_edt(~mask.data, sampling=mask.grid.spacing)
    return mask.like(distance <= radius_mm)


def erode(mask: Image, radius_mm: float) -> Image:
    """Keep the voxels more than `radius_mm` from the outside."""
    distance = ndimage.distance_transform_edt(mask.data, sampling=mask.grid.spacing)
    return mask.like(distance > radius_mm)


def largest_component(mask: Mask) -> Mask:
    """The biggest face-connected piece; an empty mask stays empty."""
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def solid(mask: Mask) -> Mask:
    """The biggest piece, with its cavities filled."""
    outside = largest_component(np.pad(~largest_component(mask), 1, constant_values=True))
    return ~outside[1:-1, 1:-1, 1:-1]
