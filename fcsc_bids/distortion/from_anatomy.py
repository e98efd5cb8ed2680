"""Distortion without a field map: a registration to the T1w, held to the phase-encoding axis."""

import numpy as np

from fcsc_bids.anatomy.coregistration import Coregistration
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.distortion.solver import View, carry_to, coarser, fit_shift
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import dilate, erode
from fcsc_bids.geometry.resampling import downsample, resample, resample_mask, smooth
from fcsc_bids.geometry.series import Distortion

_LEVELS = ((8.0, 3.0), (5.0, 1.5), (4.0, 0.0))  # voxel size and blur, mm
STIFFNESS = 0.6
RIM = 3.0
SHADE = 10.0


def _true_picture(epi: Image, tissues: Image, brain: Image) -> Image:
    """The tissue maps with the EPI's own contrast and shading: how it would look undistorted."""
    inner = erode(brain, 6.0).data

    def shading(image: Image) -> Image:
        return smooth(image.like(image.data * brain.data), SHADE)

    flat = epi.data * shading(brain).data / np.maximum(shading(epi).data, 1e-9)
    picture = epi.like(tissues.data @ np.linalg.lstsq(tissues.data[inner], flat[inner])[0])
    ratio = shading(epi).data / np.maximum(shading(picture).data, 1e-9)
    return epi.like(picture.data * ratio)


def distortion_from_anatomy(epi: Image, fit: Coregistration, encoding: PhaseEncoding) -> Distortion:
    """`epi` is free of bias, and `fit` is its rigid registration. No polarity is needed."""
    to_anatomy = np.linalg.inv(fit.anatomy_to_epi)
    tissues = downsample(fit.anatomy.tissues, epi.grid, to_anatomy)
    brain = resample_mask(fit.anatomy.mask, epi.grid, to_anatomy)
    epi = epi.like(epi.data / np.median(epi.data[brain.data]))
    compared = dilate(brain, RIM) if RIM > 0 else erode(brain, -RIM)
    shift = None
    for spacing, blur in _LEVELS:
        current = epi if shift is None else Distortion(shift, encoding.direction).correct(epi)
        picture = _true_picture(current, tissues, brain)
        # Stiffness is set against the picture's contrast, which in BOLD can be faint.
        detail = picture.data - smooth(picture, 6.0).data
        contrast = detail[erode(brain, 8.0).data].std()
        grid = coarser(epi.grid, spacing)
        shift = fit_shift(
            (View(smooth(epi, blur), 1.0, piles_up=False), View(smooth(picture, blur), 0.0)),
            carry_to(shift, grid),
            encoding.axis,
            stiffness=STIFFNESS * 25 * contrast**2,
            weights=resample(compared, grid).data,
        )
    assert shift is not None
    return Distortion(shift, encoding.direction)
