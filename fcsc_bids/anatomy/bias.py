"""N4 bias-field correction (Tustison et al. 2010), by niimath."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import niimath
import numpy as np
from scipy import ndimage

from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.resampling import downsample, resample, resample_mask


def bias_field(image: Image, mask: Image) -> Image:
    """The smooth field to divide `image` by, on its grid, with a median of 1 inside `mask`."""
    grid = grid_around(mask.support(), 4.0, margin=8.0)
    small = downsample(image, grid)
    inside = resample_mask(mask, grid).data & (small.data > 0)
    with tempfile.TemporaryDirectory() as folder:
        for name, data in (("image", small.data), ("mask", inside)):
            nib.Nifti1Image(data.astype(np.float32), grid.affine).to_filename(
                f"{folder}/{name}.nii"
            )
        options = "-n4 -mask mask.nii -shrink 1 -iter 40x30x20 -field field.nii"
        command = [niimath.bin, "image.nii", "-p", "1", "-gz", "0", *options.split(), "out.nii"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode or not Path(folder, "field.nii").exists():
            raise DataError(
                f"could not be corrected for bias ({done.stderr.strip()[-200:]})",
                "Check that the image shows a head.",
            )
        field = nib.Nifti1Image.from_filename(f"{folder}/field.nii", mmap=False).get_fdata()
    # The spline is free to run wild away from the brain: carry the edge's values outwards instead.
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    log_field = np.log(field[tuple(nearest)] / np.median(field[inside]))
    return image.like(np.exp(resample(small.like(log_field), image.grid).data))


def correct_bias(image: Image, mask: Image) -> Image:
    """`image` without its shading."""
    return image.like(image.data / bias_field(image, mask).data)
