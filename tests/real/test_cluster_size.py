"""The cluster size from simulation, on null maps made from a real run."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from fcsc_bids.features.own_networks.api import cluster_size_threshold
from fcsc_bids.functional.confounds import cosine_basis
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.series import smooth_in_place


@pytest.mark.long
def test_real_noise_passes_the_measured_size_far_less_often_than_a_gaussians(data, record_property):
    """Each null map is the t-map of a regressor of white noise, as z."""
    run = nib.load(data / "scans/forrest/sub-01/func/sub-01_task-oneback_bold.nii.gz")
    series = run.get_fdata(dtype=np.float32)
    mean = series.mean(axis=3)
    mask = Image(
        ndimage.binary_opening(mean > 0.4 * np.percentile(mean, 98), iterations=2), run.affine
    )
    values = series[mask.data]
    smooth_in_place(values, mask, 6.0)
    volumes = values.shape[1]
    design = np.c_[np.ones(volumes), cosine_basis(volumes, 2.0, 0.008), values.mean(axis=0)]
    space = np.linalg.svd(design)[0][:, design.shape[1] :]  # what the design leaves
    residuals, freedom = values @ space, space.shape[1] - 1
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
    t = stats.t.isf(stats.norm.sf(3), freedom)
    largest = []
    for regressor in np.random.default_rng(0).standard_normal((1000, space.shape[1])):
        r = residuals @ regressor / np.linalg.norm(regressor)
        above = unmask(r > t / np.sqrt(freedom + t**2), mask).data
        largest.append(np.bincount(ndimage.label(above)[0][above], minlength=1).max())
    inside, noise = (
        nib.Nifti1Image(image.data.astype(np.float32), run.affine)
        for image in (mask, unmask(values @ space @ space.T, mask))
    )
    sizes = {
        "measured": cluster_size_threshold(inside, threshold=3, noise_img=noise),
        "gaussian": cluster_size_threshold(inside, threshold=3, fwhm=6),
        "1000 mm3": np.ceil(1000 / mask.grid.voxel_volume),
    }
    rates = {name: np.mean(np.array(largest) >= size) for name, size in sizes.items()}
    record_property("voxels, mm3 each, rates", (sizes, mask.grid.voxel_volume, rates))
    assert rates["measured"] <= 0.1 < rates["gaussian"]
