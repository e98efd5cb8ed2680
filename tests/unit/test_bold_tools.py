"""`fcsc rsfc`, and ReHo, ALFF and ROI making in the Python API."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal, stats

from fcsc_bids.api import alff, make_rois, reho
from fcsc_bids.errors import UserError
from fcsc_bids.formats.regressors import read_censor, read_regressors
from tests.support.commands import call_tool, voxels

SHAPE, VOLUMES = (9, 9, 9), 200


def _image(data):
    return nib.Nifti1Image(np.asarray(data, dtype=np.float32), np.diag([3.0, 3.0, 3.0, 1]))


MASK = _image(np.ones(SHAPE))


@pytest.fixture
def noise(random):
    """White, with an SD of 10 about 1000."""
    return random.normal(1000, 10, (*SHAPE, VOLUMES))


def _rsfc(folder, series, *options):
    _image(series).to_filename(folder / "bold.nii")
    MASK.to_filename(folder / "mask.nii")
    inputs = folder / "bold.nii", "--mask", folder / "mask.nii"
    call_tool("rsfc", *inputs, "--band 0.01 0.1 --tr 2 -o", folder / "out", *options)
    return {path.name[:-7]: voxels(path) for path in (folder / "out").glob("*.nii.gz")}


# The mean amplitude of white noise is Rayleigh's: the root of pi/4 times its density, 2 TR SD^2.
WHITE_ALFF = np.sqrt(np.pi / 4 * 2 * 2.0 * 10**2)


def test_rsfc_regresses_and_censors_as_the_api_does(noise, random, tmp_path):
    nuisance, kept = random.standard_normal((VOLUMES, 20)), random.random(VOLUMES) > 0.3
    spoiled = noise + 30 * nuisance.sum(axis=1) + 500 * ~kept
    np.savetxt(tmp_path / "motion.1D", nuisance)
    np.savetxt(tmp_path / "censor.1D", kept, "%d")
    found = _rsfc(
        tmp_path,
        spoiled,
        "--regressors",
        tmp_path / "motion.1D",
        "--censor",
        tmp_path / "censor.1D",
    )
    assert found["alff"].mean() == pytest.approx(WHITE_ALFF, rel=0.03)
    assert found["percentalff"].mean() == pytest.approx(WHITE_ALFF / 10, rel=0.05)
    assert found["falff"].mean() == pytest.approx(0.37, abs=0.015)
    assert not found["filtered"][..., ~kept].any()
    maps = alff(
        _image(spoiled),
        MASK,
        repetition_time=2,
        confounds=nuisance,
        sample_mask=np.flatnonzero(kept),
    )
    assert set(found) - set(maps) == {"filtered"}
    for name, image in maps.items():
        assert image.get_fdata() == pytest.approx(found[name], abs=1e-4)


def test_rsfc_despikes(noise, tmp_path):
    noise[..., 100] += 500
    assert _rsfc(tmp_path, noise)["alff"].mean() > 3 * WHITE_ALFF
    despiked = _rsfc(tmp_path, noise, "--despike")["alff"].mean()
    assert despiked == pytest.approx(WHITE_ALFF, rel=0.06)


def test_rsfc_blurs_the_series_and_not_the_maps(noise, tmp_path):
    blurred = ndimage.gaussian_filter(noise, 6 / 2.355 / 3, axes=(0, 1, 2))[4, 4, 4]
    frequencies, density = signal.periodogram(blurred, fs=0.5)
    expected = np.sqrt(density[(frequencies >= 0.01) & (frequencies <= 0.1)]).mean()
    assert _rsfc(tmp_path, noise, "--blur 6")["alff"][4, 4, 4] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("# from 3dvolreg\n1 2e0\n3 4\n5 6\n", (), [[1, 2], [3, 4], [5, 6]]),
        ("n/a\t2\n3\t4\n5\t6\n", (), [[4, 2], [3, 4], [5, 6]]),
        ("1 3 5\n", (), [[1], [3], [5]]),
        ("\ufeffa;b\r\n1,5;2\r\n3;4\r\n5;6\r\n", (), [[1.5, 2], [3, 4], [5, 6]]),
        ("a\tb\tnote\n1\tn/a\tx\n3\t4\ty\n5\t6\tz\n", ("b",), [[5], [4], [6]]),
        ("csf\n1\n3\n5\n", (), [[1], [3], [5]]),
    ],
)
def test_regressors_are_read_with_or_without_a_header(tmp_path, text, columns, expected):
    (path := tmp_path / "regressors.txt").write_text(text, encoding="utf-8")
    assert read_regressors(path, 3, columns).tolist() == expected
    with pytest.raises(UserError, match="but the series has 4 volumes"):
        read_regressors(path, 4, columns)


def test_a_list_of_volumes_is_not_taken_for_a_censor_file(tmp_path):
    (path := tmp_path / "censor.txt").write_text("0\n1\n2\n")
    with pytest.raises(UserError, match="not one column of 0 and 1"):
        read_censor(path, 3)


def test_reho_is_kendalls_w_of_the_kept_volumes(noise):
    kept = np.arange(VOLUMES) % 3 > 0
    w = reho(_image(noise), MASK, sample_mask=kept).get_fdata()[4, 4, 4]
    neighbours = noise[3:6, 3:6, 3:6, kept].reshape(27, -1).astype(np.float32)
    chi_square = stats.friedmanchisquare(*neighbours.T).statistic
    assert w == pytest.approx(chi_square / (27 * (kept.sum() - 1)), rel=1e-4)


def test_rois_take_their_labels_and_grow_one_layer_into_white_matter():
    statistic, white, reference = np.zeros((3, 12, 1, 1))
    statistic[[1, 2, 10]], white[4:], reference[2] = 5, 1, 7
    rois = make_rois(
        _image(statistic),
        threshold=3,
        min_voxels=2,
        inflate=4,
        white_matter_img=_image(white),
        reference_img=_image(reference),
    )
    assert rois.get_fdata().ravel().tolist() == [7] * 5 + [0] * 7


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"repetition_time": 2000}, "repetition_time"),
        ({"band": (0.3, 0.4)}, "no frequency"),
        ({"sample_mask": np.ones(VOLUMES, dtype=int)}, "sample_mask"),
        ({"confounds": np.ones((3, VOLUMES))}, "confounds"),
        ({"confounds": np.full(VOLUMES, np.nan)}, "confounds has a column with no number"),
    ],
)
def test_the_api_names_the_argument_that_is_wrong(noise, arguments, named):
    with pytest.raises(ValueError, match=named):
        alff(_image(noise), MASK, **{"repetition_time": 2} | arguments)
