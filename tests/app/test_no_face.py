"""No image of the derivatives shows a face."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import KDTree

from tests.support.commands import one

pytestmark = pytest.mark.slow


def _reach_mm(path, brain):
    """How far from the brain the image's farthest voxel that is not 0 lies."""
    image = nib.load(path)
    filled = np.asarray(image.dataobj).reshape(*image.shape[:3], -1).any(axis=3)
    points = nib.affines.apply_affine(image.affine, np.argwhere(filled)[::7])
    return brain.query(points)[0].max(initial=0)


def test_no_image_of_a_subject_reaches_from_the_brain_to_the_face(cohort):
    mask = nib.load(one(cohort.out, "sub-01/anat/*desc-brain_mask.nii.gz"))
    brain = KDTree(nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata())))
    assert _reach_mm(one(cohort.raw, "sub-01/anat/*_T1w.nii.gz"), brain) > 40
    # A warp holds no intensities. An unaligned reference lies where its header put it.
    reach = {
        path.name: _reach_mm(path, brain) - 8 * ("unaligned" in path.name)
        for path in cohort.out.glob("sub-01/*/*.nii.gz")
        if "_xfm" not in path.name and "space-MNI" not in path.name
    }
    assert sum(kind in name for name in reach for kind in ("_T1w.", "boldref", "dwiref")) >= 5
    assert {name: mm for name, mm in reach.items() if mm > 18} == {}
