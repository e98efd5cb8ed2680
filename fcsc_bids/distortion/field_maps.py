"""Measured field maps: from phase to Hz, and from Hz to the distortion of a run."""

import numpy as np
import skimage
from scipy import ndimage

from fcsc_bids.anatomy.bias import correct_bias
from fcsc_bids.anatomy.coregistration import epi_mask
from fcsc_bids.arrays import Array
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.registration import register_linear
from fcsc_bids.geometry.resampling import downsample, resample_mask, smooth
from fcsc_bids.geometry.series import Distortion


def to_radians(phase: Image) -> Image:
    """Wrapped phase fills its range, in whatever unit the scanner chose: take that as one turn."""
    low, high = float(phase.data.min()), float(phase.data.max())
    if high == low:
        raise DataError("holds a constant phase", "Convert the field map again.")
    if low >= -np.pi - 0.01 and high <= 2 * np.pi + 0.01 and high - low <= 2 * np.pi + 0.02:
        return phase
    return phase.like(2 * np.pi * ((phase.data - low) / (high - low) - 0.5))


def field_from_phase(difference: Image, magnitude: Image, echo_gap: float) -> Image:
    """Hz within the brain, from the radians gained in `echo_gap` seconds."""
    wrapped = np.angle(np.exp(1j * difference.data.astype(float)))
    masked = np.ma.masked_array(wrapped, ~epi_mask(magnitude).data)
    return difference.like(
        skimage.restoration.unwrap_phase(masked, rng=0).filled(0) / (2 * np.pi * echo_gap)
    )


def _tidy(field: Image, mask: Image) -> Image:
    """Replace spikes, blur a little, and carry the brain's edge outwards."""
    nearest = ndimage.distance_transform_edt(
        ~mask.data, return_distances=False, return_indices=True
    )
    filled = field.data[tuple(nearest)] - np.median(field.data[mask.data])
    median = ndimage.median_filter(filled, 3)
    filled = np.where(np.abs(filled - median) > 25, median, filled)[tuple(nearest)]
    return smooth(field.like(filled), 2.0)


def distortion_from_field(
    field: Image, magnitude: Image, epi: Image, mask: Image, direction: Array, mm_per_hz: float
) -> Distortion:
    """Move the field, in Hz, to where the head was during the run, whose brain is `mask`.

    The median is removed: a uniform shift cannot be told from a movement of the head.
    """
    brain = epi_mask(magnitude)
    shift = _tidy(field, brain).data * mm_per_hz
    fixed = downsample(correct_bias(magnitude, brain), grid_around(brain.support(), 3.0, margin=12))
    near = dilate(resample_mask(brain, fixed.grid), 6.0)
    epi, field_to_epi = correct_bias(epi, mask), np.eye(4)
    for iterations in ((20, 10), (10,)):
        corrected = Distortion(Image(shift, field_to_epi @ field.affine), direction).correct(epi)
        field_to_epi = register_linear(
            fixed,
            corrected,
            start=field_to_epi,
            freedom=6,
            metric="correlation",
            iterations=iterations,
            mask=near,
        )
    return Distortion(Image(shift, field_to_epi @ field.affine), direction)
