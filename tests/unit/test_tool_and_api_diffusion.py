"""Each diffusion method gives the same result and findings as a tool and through the API."""

import nibabel as nib
import numpy as np
import pytest

from fcsc_bids import api
from tests.support.both_ways import api_findings, assert_same, saved, tool_findings
from tests.support.bundles import planted_bundles
from tests.support.commands import matrix, voxels


@pytest.fixture(scope="module")
def phantom():
    return planted_bundles(voxel_mm=3)


@pytest.fixture(scope="module")
def untidy(phantom, tmp_path_factory):
    """With a NaN voxel, a scanner's trace volume, NaN for b=0 vectors, and a vector in each row."""
    folder, series = tmp_path_factory.mktemp("dwi"), phantom.series
    data = np.concatenate([series.data, series.data.mean(axis=3, keepdims=True)], axis=3)
    data[0, 0, 0, 3] = np.nan
    bvals = np.r_[phantom.gradients.bvalues, 1000]
    bvecs = np.r_[phantom.gradients.directions @ series.grid.axes * [-1, 1, 1], [[0, 0, 0]]]
    bvecs[bvals == 0] = np.nan
    np.savetxt(folder / "dwi.bval", bvals[None])
    np.savetxt(folder / "dwi.bvec", bvecs)
    dwi, dwi_img = saved(folder, "dwi", data, series.affine)
    within = np.ones(series.grid.shape)
    within[-2:] = 0
    mask, mask_img = saved(folder, "mask", within, series.affine)
    return [dwi, "--mask", mask], (dwi_img, bvals, bvecs, mask_img)


@pytest.fixture(scope="module")
def tensors(untidy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tensor")
    tool = tool_findings("tensor", folder, *untidy[0], "--jackknife 20")
    return folder, tool, *api_findings(api.fit_tensor, *untidy[1], jackknife=20)


def test_tensor(tensors):
    folder, tool, images, found = tensors
    assert_same(found, tool, "scanner's trace", "not finite")
    for name, image in vars(images).items():
        np.testing.assert_array_equal(image.get_fdata(), voxels(folder / f"{name}.nii.gz"))


def test_a_swapped_table_is_found_by_both(untidy, tmp_path):
    dwi, bvals, bvecs, mask = untidy[1]
    np.savetxt(bvec := tmp_path / "swapped.bvec", swapped := bvecs[:, [2, 1, 0]])
    tool = tool_findings("tensor", tmp_path / "out", *untidy[0], "--jackknife 0 --bvec", bvec)
    _, found = api_findings(api.fit_tensor, dwi, bvals, swapped, mask, jackknife=0)
    assert_same(found, tool, "gradient table looks wrong")


def test_csd(untidy, tmp_path):
    tool = tool_findings("csd", tmp_path, *untidy[0])
    (fod, _), found = api_findings(api.fit_fod, *untidy[1])
    assert_same(found, tool, "scanner's trace")
    np.testing.assert_array_equal(fod.get_fdata(), voxels(tmp_path / "fod.nii.gz"))


@pytest.mark.parametrize("mode", ["det", "prob"])
def test_factid(phantom, tensors, tmp_path, mode):
    """One ROI lies outside the mask, and the map is on a coarser grid with a hole."""
    labels, affine = np.zeros(phantom.series.grid.shape), phantom.series.affine
    labels[4, 14:18], labels[33, 14:18], labels[-1, :2] = 7, 8, 20
    rois, rois_img = saved(tmp_path, "rois", labels, affine)
    ramp = np.indices(labels.shape, dtype=float)[0, ::2]
    ramp[5:9] = np.nan
    path, ramp_img = saved(tmp_path, "ramp", ramp, affine @ np.diag([2, 1, 1, 1]))
    flags = f"--mode {mode} --iterations 2 --min-fa 0.5 --keep-tracts 0 --map"
    tool = tool_findings("track", out := tmp_path / "out", tensors[0], flags, path, "--rois", rois)
    settings = {"mode": mode, "iterations": 2, "min_fa": 0.5, "maps": {"ramp": ramp_img}}
    matrices, found = api_findings(api.factid_connectome, tensors[2], rois_img, **settings)
    assert_same(found, tool, "outside the mask: 20", "The map has no value")
    assert matrices["count"].loc[7, 8] > 0
    assert matrices["count"].loc[20].isna().all()
    for name, values in matrices.items():
        np.testing.assert_allclose(values, matrix(out / f"{name}.tsv"), rtol=1e-5, atol=1e-9)


def test_endpoint_connectome(tmp_path):
    """FreeSurfer's labels, a region that nothing reaches, a one-point streamline, a holed map."""
    labels = np.zeros((40, 8, 8))
    for place, label in enumerate((3, 2, 4, 17, 43, 41, 42)):
        labels[6 * place : 6 * place + 3] = label
    labels[21:24, 0, :4] = np.reshape([10, 11, 12, 13, 18, 26, 49, 50, 51, 52, 53, 54], (3, 4))
    labels_file, labels_img = saved(tmp_path, "aseg", labels, np.eye(4))
    map_file, map_img = saved(tmp_path, "mt", np.where(labels == 0, 2, np.nan), np.eye(4))
    lines = [np.linspace([1, 4, 4], [x, 4, 4], n) for x, n in ((37, 30), (1, 1), (37, 9), (2, 2))]
    tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, tck := tmp_path / "tracts.tck")
    np.savetxt(weights := tmp_path / "weights.txt", given := [1.0, 2.0, 4.0, 8.0])
    flags = tck, labels_file, "--map", map_file, "--weights", weights
    tool = tool_findings("connectome", out := tmp_path / "out", *flags)
    matrices, found = api_findings(
        api.endpoint_connectome, tractogram, labels_img, weights=given, maps={"mt": map_img}
    )
    assert_same(found, tool, "FreeSurfer's aseg", "No streamline joins", "map mt has no value")
    assert not {2, 4, 41, 43} & set(matrices["weight"].index)  # white matter and ventricles
    assert matrices["weight"].loc[3, 42] == 5
    for name, values in matrices.items():
        np.testing.assert_allclose(values, matrix(out / f"{name}.tsv"), rtol=1e-5)
