"""The cluster size from simulation, against noise that is made in another way."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from fcsc_bids.features.own_networks.api import cluster_size_threshold
from fcsc_bids.functional.cluster_size import Smoothness, estimate_smoothness
from fcsc_bids.geometry.image import Image
from tests.support.commands import call_tool, load_json, voxels

SPACING, FWHM = np.array([4.0, 3.0, 5.0]), 8.0
AFFINE = np.diag([*SPACING, 1])
BALL = np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 8


def blurred_noise(random, maps):
    """(16, 16, 16, maps) of SD 1."""
    white = random.standard_normal((16, 16, 16, maps), dtype=np.float32)
    noise = ndimage.gaussian_filter(white, (*FWHM / 2.355 / SPACING, 0), mode="wrap")
    return noise / noise.std()


def image(values):
    return nib.Nifti1Image(values.astype(np.float32), AFFINE)


def test_the_smoothness_of_blurred_noise_is_its_kernels(random):
    found = estimate_smoothness(blurred_noise(random, 40)[BALL], Image(BALL, AFFINE))
    mm = np.array([3.0, 5, 8, 12, 20])
    assert found(mm) == pytest.approx(Smoothness.gaussian(FWHM)(mm), abs=0.03)


def test_noise_reaches_the_size_in_one_map_of_twenty(random):
    noise = blurred_noise(random, 2000)
    clusters = (ndimage.label((z > 2.3) & BALL)[0] for z in np.moveaxis(noise, 3, 0))
    largest = np.array([np.bincount(labels[labels > 0], minlength=1).max() for labels in clusters])
    for source in ({"fwhm": FWHM}, {"noise_img": image(noise[..., :40])}):
        size = cluster_size_threshold(image(BALL), threshold=2.3, **source)
        assert 0.025 < (largest >= size).mean() < 0.07


def test_the_tool_keeps_a_planted_cluster_and_drops_those_of_noise(tmp_path, random, capsys):
    noise = blurred_noise(random, 21)
    planted = np.zeros(BALL.shape, dtype=bool)
    planted[5:10, 5:10, 5:9] = True
    for name, values in (("z", noise[..., 0] + 6 * planted), ("noise", noise[..., 1:])):
        image(values).to_filename(tmp_path / f"{name}.nii.gz")
    common = "roimaker", tmp_path / "z.nii.gz", "--threshold 2 -o"
    call_tool(*common, tmp_path / "all")
    call_tool(*common, tmp_path / "out", "--cluster-alpha 0.05 --noise", tmp_path / "noise.nii.gz")
    assert voxels(tmp_path / "all/rois.nii.gz").max() > 3
    rois = voxels(tmp_path / "out/rois.nii.gz")
    assert rois.max() == rois[planted].min() == 1
    assert load_json(tmp_path / "out/fcsc-roimaker.json")["MinimumVoxels"] > 10
    call_tool(*common, tmp_path / "no", "--cluster-alpha 0.05", expect=2)
    assert "one of --noise and --fwhm" in capsys.readouterr().err
    image(noise[..., :2]).to_filename(few := tmp_path / "few.nii.gz")
    call_tool(*common, tmp_path / "no", "--cluster-alpha 0.05 --noise", few, expect=65)
    assert "2 volumes" in capsys.readouterr().err
