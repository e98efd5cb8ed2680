"""The field from two images whose phase encoding runs opposite ways."""

from dataclasses import replace

import numpy as np

from fcsc_bids.anatomy.bias import bias_field
from fcsc_bids.anatomy.epi_mask import epi_mask
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.distortion.solver import View, carry_to, coarser, fit_shift
from fcsc_bids.distortion.unlike_images import shift_by_detail
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.local_regression import register_locally
from fcsc_bids.geometry.realignment import estimate_motion
from fcsc_bids.geometry.resampling import resample, sample, smooth
from fcsc_bids.geometry.series import Distortion
from fcsc_bids.geometry.transforms import rigid

# Voxel size, blur and stiffness of each level; the head's move is estimated before the last two.
_LEVELS = ((10.0, 6.0, 0.3), (6.0, 3.0, 0.15), (4.0, 1.5, 0.08), (2.5, 0.0, 0.04))
_UNLIKE_STIFFNESS = 2.0


def _gain(encodings: tuple[PhaseEncoding, PhaseEncoding]) -> float:
    """The second's shift for each mm of the first's; unknown readout times are taken as equal."""
    known = all(e.readout_time for e in encodings)
    rates = [(e.readout_time if known else 1) * e.grid.spacing[e.axis] for e in encodings]
    return -float(rates[1] / rates[0])


def distortion_from_unlike_pair(
    images: tuple[Image, Image], encodings: tuple[PhaseEncoding, PhaseEncoding], mask: Image
) -> Distortion:
    """PEPOLAR distortion of a gradient-echo run, from a spin-echo image of opposite polarity.

    Only the first loses signal where the field is steep, so their brightness cannot be compared.
    """
    (run, other), own, gain = images, encodings[0], _gain(encodings)
    pose = np.eye(4)
    for _ in range(2):
        opposed = resample(other, run.grid, pose, order=3)
        both = mask.like(mask.data & (opposed.data != 0))
        shift = shift_by_detail(
            run, opposed, both, gain=gain, axis=own.axis, stiffness=_UNLIKE_STIFFNESS
        )
        true = Distortion(shift, own.direction).correct(run)
        moved = Distortion(shift.like(gain * shift.data), own.direction).correct(opposed)
        pose = pose @ register_locally(true, moved, both, [np.eye(4)])
    return Distortion(shift, own.direction)


def distortion_from_pair(
    images: tuple[Image, Image], encodings: tuple[PhaseEncoding, PhaseEncoding], mask: Image
) -> Distortion:
    """The distortion of the first image, on whose grid `mask` lies. Both need a polarity."""
    own, gain = encodings[0], _gain(encodings)
    shading = smooth(bias_field(images[0], mask), 8.0)
    level = np.median((images[0].data / shading.data)[mask.data])
    first, second = (
        i.like(
            i.data / (level * sample(shading, i.grid.points(), extend=True).reshape(i.grid.shape))
        )
        for i in images
    )
    # Distortion moves signal but keeps its total, so the totals give the ratio of the gains.
    seen = second.grid.contains(first.grid.points())
    total = sample(second, first.grid.points()[seen]).sum()
    second = second.like(second.data * (first.data.ravel()[seen].sum() / total))
    shift, centre = None, mask.support().mean(axis=0)
    for number, (spacing, blur, stiffness) in enumerate(_LEVELS):
        if shift is not None and number >= 2:
            true = Distortion(shift, own.direction).correct(first)
            moved = Distortion(shift.like(gain * shift.data), own.direction).correct(second)
            move = estimate_motion([moved], true, mask)[0]
            second = Image(second.data, np.linalg.inv(rigid(move, centre)) @ second.affine)
        grid = coarser(first.grid, spacing)
        views = View(smooth(first, blur), 1.0), View(smooth(second, blur), gain)
        both = second.grid.contains(grid.points()).astype(float)
        shift = fit_shift(views, carry_to(shift, grid), own.axis, stiffness=stiffness, weights=both)
    assert shift is not None
    return Distortion(shift, own.direction)


def field_from_pair(
    images: tuple[Image, Image], encodings: tuple[PhaseEncoding, PhaseEncoding], readout_time: float
) -> tuple[Image, Image]:
    """The field in Hz, and the first image undistorted, which shows where the head then lay.

    `readout_time` serves for an image that has none.
    """
    first, second = (replace(e, readout_time=e.readout_time or readout_time) for e in encodings)
    distortion = distortion_from_pair(images, (first, second), epi_mask(images[0]))
    hz = distortion.shift.like(distortion.shift.data / first.mm_per_hz())
    return hz, distortion.correct(images[0])
