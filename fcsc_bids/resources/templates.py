"""The working template, its tissue priors, and a whole-head template for finding the brain."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from fcsc_bids.geometry.image import Grid, Image, grid_around
from fcsc_bids.geometry.morphology import solid
from fcsc_bids.geometry.resampling import downsample, resample_mask

TEMPLATE = "MNI152NLin2009cAsym"
TISSUES = ("CSF", "GM", "WM")
DATA = Path(__file__).parent / "data"
COLIN_TO_TEMPLATE = DATA / f"from-Colin27_to-{TEMPLATE}_mode-image_xfm.nii.gz"


def shipped_image(name: str) -> Image:
    """An image from the package's data folder."""
    image = nib.Nifti1Image.from_filename(DATA / name)
    return Image(np.asarray(image.dataobj), image.affine)


@cache
def _brain() -> Image:
    return shipped_image(f"tpl-{TEMPLATE}_desc-brain_T1w.nii.gz")


@cache
def _brain_mask() -> Image:
    return _brain().like(solid(_brain().data > 0))


@cache
def _priors() -> tuple[Image, ...]:
    from nilearn import datasets

    maps = datasets.load_mni152_gm_template(), datasets.load_mni152_wm_template()
    return tuple(Image(np.asarray(own.dataobj, dtype=np.float32), own.affine) for own in maps)


@cache
def template_grid(spacing: float) -> Grid:
    """A grid that holds the template's brain with room to spare."""
    return grid_around(np.array([[-84.0, -120.0, -78.0], [84.0, 84.0, 90.0]]), spacing)


@cache
def template_brain(spacing: float) -> Image:
    """The T1-weighted template, without its skull."""
    return downsample(_brain(), template_grid(spacing))


@cache
def template_mask(spacing: float) -> Image:
    """The template's brain mask."""
    return resample_mask(_brain_mask(), template_grid(spacing))


@cache
def template_tissues(spacing: float) -> Image:
    """Prior probabilities of `TISSUES`, from the symmetric ICBM 2009a maps in nilearn."""
    grey, white = (downsample(prior, template_grid(spacing)) for prior in _priors())
    maps = np.stack([np.clip(1 - grey.data - white.data, 0, 1), grey.data, white.data], axis=-1)
    return grey.like(maps * template_mask(spacing).data[..., None])


@cache
def head_template(spacing: float) -> tuple[Image, Image]:
    """Colin27 with its scalp, and its brain mask."""
    head = shipped_image("tpl-Colin27_T1w.nii.gz")
    brain = shipped_image("tpl-Colin27_desc-brain_T1w.nii.gz")
    grid = grid_around(head.grid.corners(), spacing)
    return downsample(head, grid), resample_mask(brain.like(solid(brain.data > 0)), grid)
