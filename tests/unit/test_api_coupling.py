"""Coupling through the Python API, against SciPy."""

import nibabel as nib
import numpy as np
import pytest
from matplotlib import colormaps
from scipy import stats

from fcsc_bids.features.coupling.api import plot_on_cortex, structure_function_coupling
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


def _people(random, *, own_wiring=False, noisy=None):
    """Twelve people's series and counts. The last six have noisy "fc" or "sc"."""
    _, _, shared = wired_brain(random)
    series, counts = [], []
    for person in range(12):
        scatter = np.triu(random.normal(size=(2, 40, 40)), 1)
        own, other = shared * np.exp(scatter + scatter.transpose(0, 2, 1))
        spoiled = noisy if person >= 6 else None
        wiring = own if own_wiring else other
        series.append(series_on(wiring, random, 300))
        if spoiled == "fc":
            series[-1] += 0.7 * series[-1][:, random.permutation(40)]
        counts.append(own**3 / (1 + shared) ** 2.5 if spoiled == "sc" else own)
    return series, counts


@pytest.mark.parametrize(("noisy", "other"), [("fc", "sc"), ("sc", "fc")])
def test_a_difference_in_coupling_is_put_down_to_its_source(random, noisy, other):
    series, counts = _people(random, noisy=noisy)
    found = structure_function_coupling(series=series, sc=counts, n_nulls=0)
    difference = found.scans[6:].mean() - found.scans[:6].mean()
    assert difference["coupling"] < -0.05
    assert difference[f"coupling_{noisy}_part"] == pytest.approx(difference["coupling"], rel=0.25)
    assert abs(difference[f"coupling_{other}_part"]) < 0.25 * abs(difference["coupling"])
    assert found.individuality[f"{noisy}_share"] > 0.7


@pytest.mark.parametrize("own_wiring", [True, False])
def test_own_tracts_beat_other_peoples_only_if_they_made_the_series(random, own_wiring):
    series, counts = _people(random, own_wiring=own_wiring)
    found = structure_function_coupling(series=series, sc=counts, n_nulls=0)
    assert (found.individuality["own_tracts_gain_low"] > 0) == own_wiring
    others = structure_function_coupling(series=series[:1] * 11, sc=counts[1:], n_nulls=0)
    assert found.scans["coupling_other_tracts"][0] == pytest.approx(others.overall["coupling"])


def test_series_of_pure_noise_get_a_warning_and_a_bounded_correction(random):
    counts = wired_brain(random)[2]
    with pytest.warns(UserWarning, match="reliability under 0.25"):
        found = structure_function_coupling(
            series=[random.normal(size=(80, 40))], sc=counts, n_nulls=0
        )
    assert found.overall["coupling"] == pytest.approx(
        2 * found.overall["coupling_uncorrected"], abs=0.01
    )
    with pytest.raises(ValueError, match="either fc or series"):
        structure_function_coupling(np.eye(40), counts, series=[np.ones((80, 40))])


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
