"""The scan that the diffusion benchmarks share."""

from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import DATA
from fcsc_bids.arrays import Array

_STEM = DATA / "scans/dwi-trio40/sub-01/dwi/sub-01_dwi"
_MADE = DATA.parent / "reference/dwi"
GRADIENTS = "-fslgrad dwi.bvec dwi.bval"


def link_inputs(folder: Path) -> None:
    """`dwi.*`, `mask`, an 11-ROI `network`, and `schaefer200`."""
    for ending in (".nii.gz", ".bval", ".bvec"):
        (folder / f"dwi{ending}").symlink_to(f"{_STEM}{ending}")
    for name in ("mask", "network", "schaefer200"):
        (folder / f"{name}.nii.gz").symlink_to(_MADE / f"{name}.nii.gz")


def voxels(folder: Path, name: str) -> Array:
    """In RAS storage order, since MRtrix3 may choose another."""
    image = nib.as_closest_canonical(nib.load(folder / f"{name}.nii.gz"))
    return np.nan_to_num(np.squeeze(image.get_fdata(dtype=np.float32)))
