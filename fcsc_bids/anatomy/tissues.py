"""Tissue probabilities from image intensity and the template's priors."""

import numpy as np
from scipy import ndimage

from fcsc_bids.anatomy.deep_tissues import (
    with_grey_nuclei,
    with_ventricle_walls,
    without_false_grey,
)
from fcsc_bids.anatomy.priors import lateral_ventricles, nucleus_priors, periventricular_zone
from fcsc_bids.arrays import Array, Points
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.morphology import erode
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import Warp
from fcsc_bids.resources.templates import template_tissues

# Added to every prior, so that priors settle doubtful voxels but cannot overrule a clear intensity.
_SOFTENING = 0.15
_DENOISING_MM = 0.5
_FEWEST_VOXELS = 20
_VISIBLE_FLUID_SDS = 3.0


def priors_at(in_template: Points) -> Array:
    """(points, 3): the template's CSF, grey and white matter."""
    priors = sample(template_tissues(2.0), in_template)
    priors[:, 0] = np.clip(1 - priors[:, 1:].sum(axis=1), 0, 1)
    return priors


def tissue_priors(mask: Image, subject_to_template: Warp) -> Image:
    """The template's CSF, grey and white matter, with grey nuclei, carried into `mask`."""
    in_template = subject_to_template(mask.support())
    priors = priors_at(in_template)
    nuclei = np.minimum(sample(nucleus_priors(), in_template).sum(axis=1), 1)
    priors += np.outer(priors[:, 2] * nuclei, [0, 1, -1])
    return unmask(priors, mask)


def _posterior(values: Array, priors: Array, means: Array, variance: float) -> Array:
    # Tissues run along the first axis here, which makes the sums many times quicker.
    deviations = np.clip(values, means[0], means[2]) - means[:, None]
    joint = (priors.T + _SOFTENING) * np.exp(deviations**2 / (-2 * variance)) + 1e-30
    return (joint / joint.sum(axis=0)).T.astype(np.float32)


def tissue_levels(values: Array, priors: Array) -> tuple[Array, float]:
    """The three tissues' mean T1w values and their shared variance, by expectation-maximisation."""
    every = max(1, len(values) // 50_000)
    values, priors = values[::every].astype(float), priors[::every]
    values = np.minimum(values, np.percentile(values, 99))
    shares = priors**4
    for _ in range(20):
        means = values @ shares / np.maximum(shares.sum(axis=0), 1e-30)
        variance = (shares * (values[:, None] - means) ** 2).sum() / shares.sum()
        if not (variance > 0 and means[0] < means[1] < means[2]):
            raise DataError(
                "does not have T1-weighted contrast (white matter over grey matter over fluid)",
                "Check that it is a T1w image, and that its orientation is right.",
            )
        shares = _posterior(values, priors, means, variance)
    return means, float(variance)


def _repaired(shares: Array, values: Array, t1w: Image, mask: Image, in_template: Points) -> Image:
    shares = with_grey_nuclei(shares, values, in_template)
    shares = without_false_grey(shares, values, in_template)
    return unmask(with_ventricle_walls(shares, t1w, mask, in_template), mask)


def segment_tissues(t1w: Image, mask: Image, subject_to_template: Warp) -> Image:
    """CSF, grey and white matter as three volumes that sum to 1 inside `mask`.

    A Gaussian mixture with spatial priors, then the repairs of `deep_tissues`.
    """
    values = smooth(t1w, _DENOISING_MM).data[mask.data]
    in_template = subject_to_template(mask.support())
    priors = priors_at(in_template)
    means, variance = tissue_levels(values, priors)
    # Most fluid lies in sulci, mixed with cortex, so its mean is too high and would thin the
    # cortex. The darkest voxels with fluid all around them give the level of pure fluid.
    fluid = unmask(values < (means[0] + means[1]) / 2, mask)
    pure = erode(fluid, max(1.5, mask.grid.spacing.max())).data[mask.data]
    if pure.sum() >= _FEWEST_VOXELS:
        means[0] = np.percentile(values[pure], 10)
    return _repaired(_posterior(values, priors, means, variance), values, t1w, mask, in_template)


def repair_tissues(tissues: Image, t1w: Image, mask: Image, subject_to_template: Warp) -> Image:
    """Another tool's three-class maps, such as FSL FAST's, with the repairs of `deep_tissues`."""
    values = smooth(t1w, _DENOISING_MM).data[mask.data]
    in_template = subject_to_template(mask.support())
    return _repaired(tissues.data[mask.data], values, t1w, mask, in_template)


def tissues_from_epi(epi: Image, mask: Image, subject_to_template: Warp) -> Image:
    """Tissue probabilities with no T1w: `tissue_priors`, with the ventricles that the EPI shows.

    `epi` must be free of bias. Where its fluid is not clearly bright, as with a short repetition
    time, the priors are all there is.
    """
    tissues = tissue_priors(mask, subject_to_template)
    shares, values = tissues.data[mask.data], epi.data[mask.data]
    in_template = subject_to_template(mask.support())
    zone = sample(periventricular_zone(), in_template, order=0)
    expected = sample(lateral_ventricles(), in_template, order=0)
    grey, white = zone & (shares[:, 1] > 0.7), zone & (shares[:, 2] > 0.9)
    if min(expected.sum(), grey.sum(), white.sum()) < _FEWEST_VOXELS:
        return tissues
    # Low quantiles of tissue, and a high one of fluid: each may hold some of the other.
    low, middle = np.percentile(values[white], [16, 50])
    tissue_level = max(middle, np.percentile(values[grey], 25))
    fluid_level = np.percentile(values[expected], 75)
    if fluid_level - tissue_level <= _VISIBLE_FLUID_SDS * (middle - low):
        return tissues
    fluid = np.clip((values - tissue_level) / (fluid_level - tissue_level), 0, 1)
    pieces = ndimage.label(unmask(zone & (fluid > 0.5), mask).data)[0][mask.data]
    ventricles = (pieces > 0) & np.isin(pieces, pieces[expected])
    solid = np.where(ventricles, 1 - fluid, 1)
    shares[:, 1:] *= solid[:, None]
    shares[:, 0] = np.clip(1 - shares[:, 1:].sum(axis=1), 0, 1)
    return unmask(shares, mask)
