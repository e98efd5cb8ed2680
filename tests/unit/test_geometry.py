import numpy as np
import pytest
import SimpleITK
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from fcsc_bids.formats.images import write_image
from fcsc_bids.formats.transform_files import read_affine, read_warp, write_affine, write_warp
from fcsc_bids.geometry.image import Image, apply_affine, grid_around
from fcsc_bids.geometry.morphology import dilate, erode
from fcsc_bids.geometry.resampling import resample, sample, smooth
from fcsc_bids.geometry.series import Distortion, VolumeStore, resample_series
from fcsc_bids.geometry.transforms import (
    Warp,
    framewise_displacement,
    invert_points,
    rigid,
    rigid_parameters,
)
from fcsc_bids.simulation.person import smooth_noise

OBLIQUE = rigid(np.array([5, -3, 8, 0.3, -0.2, 0.1]), np.zeros(3)) @ np.diag([-2.0, 2.5, 3.0, 1])


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_interpolation_gives_scipys_values(random, order, layout):
    data = np.asarray(random.random((9, 11, 7)), dtype=np.float32, order=layout)
    voxels = random.uniform(-0.49, np.array(data.shape) - 0.51, (500, 3))
    expected = ndimage.map_coordinates(
        data, voxels.T, order=order, mode="mirror" if order == 3 else "nearest"
    )
    image = Image(data, OBLIQUE)
    assert sample(image, apply_affine(OBLIQUE, voxels), order=order) == pytest.approx(
        expected, abs=5e-5
    )
    assert not sample(image, apply_affine(OBLIQUE, voxels + 12), order=order).any()


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_rigid_parameters_come_back(values):
    parameters, centre = np.array(values) * [20, 20, 20, 1, 1, 1], np.array([3.0, -20.0, 9.0])
    assert rigid_parameters(rigid(parameters, centre), centre) == pytest.approx(
        parameters, abs=1e-9
    )


def test_framewise_displacement_is_powers():
    steps = np.array([[0, 0, 0, 0, 0, 0], [0.1, -0.2, 0, 0.01, 0, 0]])
    assert framewise_displacement(steps)[1] == pytest.approx(0.3 + 0.5)


def test_a_warp_can_be_undone(random):
    grid = grid_around(np.array([[-40.0] * 3, [40.0] * 3]), 2.0)
    warp, points = Warp(smooth_noise(random, grid, 12.0, 3)), random.uniform(-30, 30, (200, 3))
    assert invert_points(warp, warp(points)) == pytest.approx(points, abs=0.03)


def test_itk_resamples_with_our_files_as_we_do(random, tmp_path):
    image = Image(
        ndimage.gaussian_filter(random.random((20, 24, 18)), 2).astype(np.float32), OBLIQUE
    )
    warp = Warp(smooth_noise(random, image.grid, 10.0, 3))
    move = rigid(np.array([1, 2, -1, 0.05, 0, -0.04]), np.zeros(3))
    write_image(tmp_path / "image.nii.gz", image)
    write_warp(tmp_path / "warp.nii.gz", warp)
    write_affine(tmp_path / "affine.txt", move)
    theirs = SimpleITK.ReadImage(tmp_path / "image.nii.gz")
    field = SimpleITK.DisplacementFieldTransform(
        SimpleITK.ReadImage(tmp_path / "warp.nii.gz", SimpleITK.sitkVectorFloat64)
    )
    for ours, transform in (
        (read_warp(tmp_path / "warp.nii.gz"), field),
        (move, SimpleITK.ReadTransform(tmp_path / "affine.txt")),
    ):
        expected = SimpleITK.GetArrayFromImage(SimpleITK.Resample(theirs, transform)).T
        core = (slice(4, -4),) * 3
        assert resample(image, image.grid, ours).data[core] == pytest.approx(
            expected[core], abs=1e-4
        )
    assert read_affine(tmp_path / "affine.txt") == pytest.approx(move, abs=1e-8)


def test_one_resampling_undoes_motion_and_distortion():
    grid = grid_around(np.array([[-30.0] * 3, [30.0] * 3]), 2.0)
    points = grid.points()
    along = np.array([0.0, 1.0, 0.0])
    move = rigid(np.array([2.0, 0, 1, 0, 0, 0]), np.zeros(3))

    def truth(places):
        return 1 + np.exp(-((places - [3, -4, 2]) ** 2).sum(axis=1) / 80)

    # A stretch of a tenth along y, which dims the signal by as much.
    volume = Image(
        (truth((points - move[:3, 3]) / [1, 1.1, 1]) / 1.1).reshape(grid.shape), grid.affine
    )
    distortion = Distortion(volume.like(0.1 * points[:, 1].reshape(grid.shape)), along)
    inner = points[np.abs(points).max(axis=1) < 20]
    values, seen = resample_series(VolumeStore(grid, [volume.data]), inner, [move], distortion)
    assert seen.all()
    assert values[:, 0] == pytest.approx(truth(inner), abs=1e-3)


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("shape", [(21, 3, 40), (1, 50, 47)])
def test_filters_give_scipys_values(random, layout, shape):
    spacing = np.array([1.0, 2.5, 1.5])
    image = Image(np.asarray(random.random(shape), order=layout), np.diag([*spacing, 1]))
    blurred = ndimage.gaussian_filter(image.data, 3 / spacing, mode="nearest", truncate=3)
    assert smooth(image, 3.0).data == pytest.approx(blurred, abs=1e-6)
    channels = image.like(np.stack([image.data, -image.data], axis=3))
    assert smooth(channels, 3.0).data[..., 1] == pytest.approx(-blurred, abs=1e-6)
    sparse = image.like(image.data > 0.995)
    near = ndimage.distance_transform_edt(~sparse.data, spacing) <= 5
    assert np.array_equal(dilate(sparse, 5.0).data, near)
    assert np.array_equal(erode(image.like(~sparse.data), 5.0).data, ~near)
