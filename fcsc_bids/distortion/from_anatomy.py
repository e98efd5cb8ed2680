"""Distortion without a field map: a registration to the T1w, held to the phase-encoding axis."""

import numpy as np

from fcsc_bids.anatomy.coregistration import Coregistration
from fcsc_bids.arrays import Array
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.distortion.solver import View, carry_to, coarser, fit_shift
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import erode
from fcsc_bids.geometry.resampling import downsample, resample, resample_mask, smooth
from fcsc_bids.geometry.series import Distortion

_LEVELS = ((8.0, 3.0), (5.0, 1.5), (4.0, 0.0))  # voxel size and blur, mm
_STIFFNESS = 1.0
_WINDOW_MM = 4.0
_RIM_MM = 4.0  # the brain's edge looks too different in the two images to be compared


def _local_contrast(image: Image, within: Image) -> Image:
    """Departures from the local mean, in local SDs, both taken from `within` alone."""
    weight = smooth(within, _WINDOW_MM).data + 1e-3

    def local(values: Array) -> Array:
        return smooth(image.like(values * within.data), _WINDOW_MM).data / weight

    detail = image.data - local(image.data)
    variance = local(detail**2)
    scaled = detail / np.sqrt(variance + 0.3 * np.median(variance[within.data]))
    return image.like(np.clip(scaled, -3, 3))


def distortion_from_anatomy(fit: Coregistration, encoding: PhaseEncoding) -> Distortion:
    """Bend a run that `fit` has registered rigidly. No polarity is needed."""
    epi, to_anatomy = fit.epi, np.linalg.inv(fit.anatomy_to_epi)
    t1w = downsample(fit.anatomy.reference, epi.grid, to_anatomy)
    model = t1w.like(-t1w.data)  # the EPI's contrast is the reverse
    inner = erode(resample_mask(fit.anatomy.mask, epi.grid, to_anatomy), _RIM_MM)
    shift = None
    for spacing, blur in _LEVELS:
        grid = coarser(epi.grid, spacing)
        moving, fixed = (_local_contrast(smooth(image, blur), inner) for image in (epi, model))
        shift = fit_shift(
            (View(moving, 1.0, piles_up=False), View(fixed, 0.0)),
            carry_to(shift, grid),
            encoding.axis,
            stiffness=_STIFFNESS,
            weights=resample(inner, grid).data,
        )
    assert shift is not None
    return Distortion(shift, encoding.direction)
