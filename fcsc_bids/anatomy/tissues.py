"""Tissue probabilities from T1w intensity and the template's priors."""

import numpy as np

from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import Warp
from fcsc_bids.resources.templates import template_tissues


def tissue_priors(mask: Image, subject_to_template: Warp) -> Image:
    """The template's CSF, grey and white matter, carried into `mask`."""
    priors = sample(template_tissues(2.0), subject_to_template(mask.support()))
    priors[:, 0] = np.clip(1 - priors[:, 1:].sum(axis=1), 0, 1)
    return unmask(priors, mask)


def segment_tissues(t1w: Image, mask: Image, subject_to_template: Warp) -> Image:
    """CSF, grey and white matter as three volumes that sum to 1 inside `mask`.

    A Gaussian mixture with one shared variance, fitted by expectation-maximisation. The priors
    are softened, so that they settle doubtful voxels but cannot overrule a clear intensity.
    """
    values = smooth(t1w, 0.5).data[mask.data]
    priors = tissue_priors(mask, subject_to_template).data[mask.data] + 0.15
    values = np.minimum(values, np.percentile(values, 99))[:, None]
    every = max(1, len(values) // 100_000)
    some, shares = values[::every], (priors[::every] - 0.15) ** 4
    for _ in range(20):
        means = (shares * some).sum(axis=0) / shares.sum(axis=0)
        variance = (shares * (some - means) ** 2).sum() / shares.sum()
        if not (variance > 0 and means[0] < means[1] < means[2]):
            raise DataError(
                "does not have T1-weighted contrast (white matter over grey matter over fluid)",
                "Check that it is a T1w image, and that its orientation is right.",
            )
        shares = priors[::every] * np.exp(-((some - means) ** 2) / (2 * variance)) + 1e-30
        shares /= shares.sum(axis=1, keepdims=True)
    values = np.clip(values, means[0], means[2])
    posterior = priors * np.exp(-((values - means) ** 2) / (2 * variance)) + 1e-30
    return unmask((posterior / posterior.sum(axis=1, keepdims=True)).astype(np.float32), mask)
