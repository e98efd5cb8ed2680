"""The head that every simulated subject is a deformed copy of, in template space."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import ndimage
from scipy.special import expit

from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.resampling import resample, resample_mask
from fcsc_bids.resources.atlases import schaefer_tian
from fcsc_bids.resources.templates import template_brain, template_mask, template_tissues

SPACING = 1.5
COMPARTMENTS = ("CSF", "GM", "WM", "bone", "scalp")


@dataclass(frozen=True, eq=False)
class Phantom:
    """Volume fractions of `COMPARTMENTS`, and the default atlas's regions."""

    fractions: Image
    regions: Image

    @cached_property
    def white_matter(self) -> Image:
        """The white-matter fraction of each voxel."""
        return self.fractions.like(self.fractions.data[..., 2].copy())


@cache
def make_phantom() -> Phantom:
    """Split the template's intensities into tissues, and wrap them in skull, scalp and a neck."""
    template, priors = template_brain(SPACING), template_tissues(SPACING).data
    fluid, grey, white = (np.median(template.data[priors[..., n] > 0.85]) for n in range(3))
    grid = grid_around(np.array([[-96.0, -129.0, -102.0], [96.0, 96.0, 105.0]]), SPACING)
    level, brain = resample(template, grid).data, resample_mask(template_mask(SPACING), grid).data
    is_white = expit((level - (grey + white) / 2) / (0.08 * (white - grey))) * brain
    is_tissue = expit((level - (fluid + 2 * grey) / 3) / (0.08 * (grey - fluid))) * brain
    depth = ndimage.distance_transform_edt(~brain, sampling=SPACING)
    x, y, z = grid.points().T.reshape(3, *grid.shape)
    neck = (np.hypot(x / 55, (y + 15) / 65) < 1) & (z < -20)
    fractions = np.stack(
        [
            (1 - is_tissue) * (depth <= 1.5),
            np.maximum(is_tissue - is_white, 0),
            is_white,
            (depth > 1.5) & (depth <= 7.5),
            (depth > 7.5) & ((depth <= 13.5) | neck),
        ],
        axis=-1,
    ).astype(np.float32)
    return Phantom(Image(fractions, grid.affine), resample(schaefer_tian().labels, grid, order=0))
