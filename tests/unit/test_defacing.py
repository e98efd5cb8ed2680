"""Faces are taken out of images and pictures."""

import numpy as np
import pytest
from scipy import ndimage

from fcsc_bids.anatomy.defacing import without_face
from fcsc_bids.formats.images import write_image
from fcsc_bids.geometry.image import Image, apply_affine
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.geometry.transforms import rigid
from fcsc_bids.reports.anatomy import AnatomyPictures
from fcsc_bids.resources.templates import head_template

# In Colin27, in mm: the bridge of the nose, and an eye, a brow and a cheek on each side.
FACE = np.array(
    [[0, 80, -45]]
    + [
        [side * x, y, z]
        for side in (-1, 1)
        for x, y, z in ((34, 66, -42), (35, 78, -15), (45, 58, -62))
    ],
    dtype=float,
)


@pytest.mark.parametrize("mask_spacing", [2.0, 3.0])
def test_the_face_goes_and_the_brain_stays_in_any_pose(mask_spacing):
    pose = rigid(np.array([20, -30, 10, 0.6, -0.2, 0.3]), np.zeros(3))
    head, brain, mask = (
        Image(image.data, pose @ image.affine)
        for image in (*head_template(2.0), head_template(mask_spacing)[1])
    )
    defaced, face = without_face(head, mask), apply_affine(pose, FACE)
    assert (sample(head, face) > 0).all()
    assert not sample(defaced, face).any()
    distance = ndimage.distance_transform_edt(~brain.data, 2.0)
    assert np.array_equal(defaced.data[distance < 5], head.data[distance < 5])
    assert not defaced.data[distance > 14].any()


def test_a_report_draws_no_face_from_an_earlier_releases_whole_head(tmp_path):
    paths = tmp_path / "head.nii.gz", tmp_path / "mask.nii.gz"
    for path, image in zip(paths, head_template(2.0), strict=True):
        write_image(path, image)
    drawn = AnatomyPictures(*paths, {}, None).anatomical()
    assert not sample(drawn, FACE).any()
    assert sample(drawn, np.array([[25.0, 0, 30]])) > 0
