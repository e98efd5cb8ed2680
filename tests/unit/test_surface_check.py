"""A user's surface against its tractogram: FreeSurfer's offset, and the check of their space."""

import numpy as np
import pytest
from nibabel import gifti

from fcsc_bids.formats.surfaces import read_surface_of
from fcsc_bids.geometry.image import apply_affine
from fcsc_bids.geometry.surface import Surface, boundary_surface
from fcsc_bids.geometry.transforms import rigid, translation
from fcsc_bids.resources.templates import template_tissues
from fcsc_bids.tracking.streamlines import Streamlines
from fcsc_bids.tracking.surface_check import surface_mismatch

C_RAS = np.array([4.0, 18, -12])


@pytest.fixture(scope="module")
def brain():
    """The template's white surface, and short streamlines all through its white matter."""
    white, random = template_tissues(2.0).volume(2), np.random.default_rng(0)
    inside = random.choice(white.grid.points(white.data > 0.6), 30_000)
    points = np.repeat(inside, 2, axis=0) + random.uniform(-1, 1, (60_000, 3))
    return Streamlines(points, np.full(30_000, 2)), boundary_surface(white)


def _moved(surface, affine):
    return Surface(apply_affine(affine, surface.vertices), surface.faces)


def test_a_surface_in_place_passes_with_all_of_the_tractogram_or_a_part(brain):
    lines, surface = brain
    near = np.linalg.norm(lines.ends()[:, 0] - [-35, -20, 50], axis=1) < 20
    left = surface.faces[surface.vertices[surface.faces[:, 0], 0] < 0]
    assert surface_mismatch(lines, _moved(surface, translation(np.ones(3)))) == ""
    assert surface_mismatch(lines.subset(near), surface) == ""
    assert surface_mismatch(lines, Surface(surface.vertices, left[:, ::-1])) == ""


@pytest.mark.parametrize("shift", [(6, 0, 0), (0, 10, 0), (4, 18, -12), (-20, 24, 22)])
def test_a_shifted_surface_is_noticed_with_its_shift(brain, shift):
    lines, surface = brain
    x, y, z = (-mm for mm in shift)
    said = surface_mismatch(lines, _moved(surface, translation(np.array(shift))))
    assert f"moved by {x}, {y}, {z} mm" in said


@pytest.mark.parametrize(
    "pose", [(0, 0, 0, 0.26, 0, 0), (0, 0, 0, 0, 0, np.pi), (0, 0, 200, 0, 0, 0)]
)
def test_a_turned_or_distant_surface_is_noticed(brain, pose):
    lines, surface = brain
    assert surface_mismatch(lines, _moved(surface, rigid(np.array(pose), np.zeros(3))))


@pytest.mark.parametrize("header", ["c_ras", "stale c_ras", "scanner", "matrix"])
def test_freesurfers_offset_is_added_once(brain, tmp_path, header):
    lines, surface = brain
    to_scanner = {
        "c_ras": translation(C_RAS),
        "matrix": rigid(np.r_[C_RAS, 0.2, 0, 0], np.zeros(3)),
    }.get(header, np.eye(4))
    system = {
        "scanner": gifti.GiftiCoordSystem(1, 1),
        "matrix": gifti.GiftiCoordSystem(0, 1, to_scanner),
    }.get(header, gifti.GiftiCoordSystem(0, 3, translation(np.full(3, 30.0))))
    stored = _moved(surface, np.linalg.inv(to_scanner)).vertices.astype("f4")
    meta = {f"VolGeomC_{axis}": str(mm) for axis, mm in zip("RAS", C_RAS, strict=True)}
    arrays = [
        gifti.GiftiDataArray(stored, "pointset", coordsys=system, meta=meta),
        gifti.GiftiDataArray(surface.faces.astype("i4"), "triangle"),
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(tmp_path / "lh.white.gii")
    found = read_surface_of(tmp_path / "lh.white.gii", lines)
    assert np.abs(found.vertices - surface.vertices).max() < 0.01
