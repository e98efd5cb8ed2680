"""The diffusion part of the public API, from a planted series to its matrices."""

import nibabel as nib
import numpy as np
import pytest

from fcsc_bids import api
from tests.support.bundles import LENGTHS_MM, planted_bundles
from tests.support.phantoms import degrees_between


def _nifti(image, data=None):
    return nib.Nifti1Image(np.float32(image.data if data is None else data), image.affine)


@pytest.fixture(scope="module")
def phantom():
    return planted_bundles(voxel_mm=3)


@pytest.fixture(scope="module")
def scan(phantom):
    """The bvecs follow the voxel axes, the first negated, as the determinant is positive."""
    series, gradients = phantom.series, phantom.gradients
    bvecs = gradients.directions @ series.grid.axes * [-1, 1, 1]
    return _nifti(series), gradients.bvalues, bvecs.T, _nifti(series, np.ones(series.grid.shape))


def test_from_a_series_to_factid_tracts(phantom, scan):
    tensors = api.fit_tensor(*scan, jackknife=30)
    core = np.s_[4:40, 15:17, 3:5]
    assert np.median(tensors.fa.get_fdata()[core]) == pytest.approx(0.8, abs=0.02)
    assert degrees_between(tensors.e1.get_fdata()[core], phantom.direction).max() < 3
    assert 0 < np.median(tensors.uncertainty.get_fdata()[core]) < 0.02
    lines = api.track_factid(tensors, min_fa=0.5, min_length=100).streamlines
    spans = np.array([line[-1] - line[0] for line in lines])
    assert np.median(np.abs(spans @ phantom.direction)) == pytest.approx(120, abs=5)
    labels = np.zeros(phantom.series.grid.shape)
    labels[4, 14:18], labels[33, 14:18], labels[4, 2:6] = 7, 8, 20
    ramp = {"ramp": _nifti(phantom.series, np.indices(labels.shape)[0])}
    for mode in ("det", "prob"):
        found = api.factid_connectome(
            tensors, _nifti(phantom.series, labels), mode=mode, maps=ramp, iterations=2, min_fa=0.5
        )
        assert found["count"].loc[7, 20] == 0
        assert found["length"].loc[7, 8] == pytest.approx(90, abs=1)
        assert found["ramp"].loc[7, 8] == pytest.approx(18.5, abs=0.3)


def test_from_a_series_to_a_weighted_connectome(phantom, scan):
    fod, model = api.fit_fod(*scan)
    names = ("csf_img", "gm_img", "wm_img")
    tissues = {name: _nifti(phantom.tissues.volume(n)) for n, name in enumerate(names)}
    tractogram = api.track_weighted(fod, **tissues, n_streamlines=3000)
    found = api.endpoint_connectome(tractogram, _nifti(phantom.labels))
    assert model == "csd"
    assert [found["weight"].loc[n, n + 1] for n in (1, 3, 5)] == pytest.approx([130] * 3, rel=0.1)
    assert [found["length"].loc[n, n + 1] for n in (1, 3, 5)] == pytest.approx(LENGTHS_MM, rel=0.1)
    plain = nib.streamlines.Tractogram(tractogram.streamlines, affine_to_rasmm=np.eye(4))
    unweighted = api.endpoint_connectome(nib.streamlines.TckFile(plain), _nifti(phantom.labels))
    assert list(unweighted) == ["endpoints", "length"]
    assert unweighted["endpoints"].equals(found["endpoints"])
    elsewhere = nib.Nifti1Image(phantom.labels.data, phantom.labels.affine + 300 * np.eye(4, k=3))
    with pytest.raises(ValueError, match="not in the space"):
        api.endpoint_connectome(tractogram, elsewhere)
    with pytest.raises(ValueError, match="1 weights, for 3000 streamlines"):
        api.endpoint_connectome(tractogram, _nifti(phantom.labels), weights=[1])


def test_a_table_that_does_not_fit_is_named(scan):
    series, bvals, bvecs, mask = scan
    for table in ((bvals[1:], bvecs), (bvals / 1000, bvecs), (bvals, 2 * bvecs)):
        with pytest.raises(ValueError, match="bv"):
            api.fit_tensor(series, *table, mask)
