"""Coupling through the Python API, against SciPy."""

import nibabel as nib
import numpy as np
import pytest
from matplotlib import colormaps
from scipy import stats

from fcsc_bids.api.coupling import plot_on_cortex, structure_function_coupling
from tests.support.studies import series_on, wired_brain


def test_coupling_of_several_scans_is_the_mean_of_their_rank_correlations(random):
    centres, _, counts = wired_brain(random)
    fc = [np.corrcoef(series_on(counts, random, 300).T) for _ in range(2)]
    found = structure_function_coupling(
        fc, counts, centroids=centres, networks=["a", ""] * 20, n_nulls=19
    )
    expected = np.array(
        [
            [stats.spearmanr(f[c > 0], c[c > 0])[0] for f, c in zip(m, counts, strict=True)]
            for m in fc
        ]
    )
    assert np.allclose(found.maps, expected)
    assert np.allclose(found.regions["coupling"], expected.mean(axis=0))
    assert found.networks["coupling"].tolist() == pytest.approx([expected[:, ::2].mean()])
    assert found.overall["coupling_p"] == 0.05
    assert fc[0][0, 0] == pytest.approx(1)
    assert structure_function_coupling(fc[0], counts, n_nulls=0).networks.empty


@pytest.mark.parametrize(
    ("fc", "sc", "message"),
    [
        (np.full((12, 12), 1.5), np.ones((12, 12)), "Fisher z"),
        (np.eye(12), -np.ones((12, 12)), "not negative"),
        (np.eye(12), np.ones((11, 11)), "sc has the shape"),
        (np.ones((30, 12)), np.ones((12, 12)), "fc must have the shape"),
        (np.eye(4), np.ones((4, 4)), "needs 10 regions"),
    ],
)
def test_coupling_refuses_what_is_no_connectome(fc, sc, message):
    with pytest.raises(ValueError, match=message):
        structure_function_coupling(fc, sc)


def test_the_left_hemisphere_is_drawn_on_the_left():
    labels = np.full((40, 50, 40), 7, dtype=np.int16)
    labels[20:] = 300
    affine = nib.affines.from_matvec(4 * np.eye(3), [-78, -110, -60])
    figure = plot_on_cortex([0.0, 1.0], nib.Nifti1Image(labels, affine))
    for panel, value in zip(figure.axes, (0.0, 0.0, 1.0, 1.0), strict=False):
        pixels = np.asarray(panel.images[0].get_array()).reshape(-1, 3)
        colour = np.median(pixels[pixels.min(axis=1) < 255], axis=0)
        assert np.corrcoef(colour, colormaps["viridis"](value)[:3])[0, 1] > 0.99
