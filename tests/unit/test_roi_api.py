"""`api.optimize_rois` and `api.locate_rois`, on nibabel's objects."""

import nibabel as nib
import numpy as np
import pytest

from fcsc_bids.features.conversion import to_tractogram
from fcsc_bids.features.rois.api import locate_rois, optimize_rois
from tests.support.wiring import ring_of_shifts, slab, wiring

START = np.array([[-10.0, -18, 0]])


def _white_matter():
    affine = nib.affines.from_matvec(1.5 * np.eye(3), [-42, -42, -30.75])
    return nib.Nifti1Image(np.ones((57, 57, 21), dtype=np.uint8), affine)


def test_planted_shifts_are_found_and_a_saved_model_finds_another(random, tmp_path):
    shifts = np.c_[np.r_[ring_of_shifts(3, 4.0), [[3, -2]]], np.zeros(4)]
    lines = [wiring(random, shift[:2]) for shift in shifts]
    found = optimize_rois(list(map(to_tractogram, lines[:3])), [_white_matter()] * 3, START)
    assert found.summary["supported"].all()
    assert np.linalg.norm(found.positions[:, 0] - START - shifts[:3], axis=1).max() < 1.5
    found.save_model(tmp_path / "model.json")
    away = np.array([30.0, 0, 9])
    table, labels = locate_rois(
        tmp_path / "model.json",
        to_tractogram(lines[3].mapped(lambda points: points + away)),
        (slab().vertices + away, slab().faces),
        affine=nib.affines.from_matvec(np.eye(3), -away),
    )
    assert np.linalg.norm(table[["x", "y", "z"]] - START - shifts[3]) < 2
    centre = nib.affines.apply_affine(labels.affine, np.argwhere(labels.get_fdata()).mean(axis=0))
    assert np.linalg.norm(centre - away - START - shifts[3]) < 2


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"starts": [1, 2, 3]}, "starts must be"),
        ({"starts": np.zeros((3, 1, 3))}, "starts must be"),
        ({"white_matter": [_white_matter()]}, "as many of"),
        ({"white_matter": [(np.eye(3), [[0, 1, 3]])] * 2}, "indices into them"),
        ({"white_matter": [(np.eye(3) + 500, [[0, 1, 2]])] * 2}, "is not in the space of"),
        ({"affines": [np.zeros((4, 4))] * 2}, "invertible"),
        ({"search": "best"}, "search must be one of"),
        ({"names": ["a", "b"]}, "1 different names"),
    ],
)
def test_unusable_arguments_are_refused(random, changes, fault):
    tractogram = to_tractogram(wiring(random, np.zeros(2), count=20))
    arguments = {"white_matter": [_white_matter()] * 2, "starts": START} | changes
    with pytest.raises(ValueError, match=fault):
        optimize_rois([tractogram] * 2, **arguments)
