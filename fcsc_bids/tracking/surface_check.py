"""Whether a tractogram and a white-matter surface share a space. No header can be trusted to say.

The cortex is so folded that many ends lie near it even when it is centimetres off. So the white
matter that the streamlines fill is matched to the inner side of the surface, at all shifts at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.surface import Surface
from fcsc_bids.tracking.streamlines import Streamlines

_VOXEL_MM, _ROOM_MM, _MOST_VOXELS = 2.0, 40.0, 160
_BLUR_MM, _BACKGROUND_MM = 1.5, 5.0
_TOLERANCE_MM, _APART_MM = 3.5, 10.0
_NEAR_MM, _LEAST_NEAR = 4.0, 0.1
_TOUCHING_MM, _MOST_TOUCHING = 1.5, 0.6  # more ends than this do not touch a surface by chance
_HEMISPHERE_MM = (50, 110, 70)
# A brain that is in place scores over 3 times its best rival; one turned by 10 degrees, 1 to 2.
_DISTINCT = 2.0


@dataclass(frozen=True)
class SurfaceMatch:
    """Correlations of the streamlines' density with the surface's inner side."""

    unshifted: float
    nearby: float  # the best within `_TOLERANCE_MM` of no shift
    best: float
    shift: Array  # (3,) in mm: what is added to the surface for `best`
    rival: float  # the best at any shift over `_APART_MM` from that one


def _sampled(points: Points, most: int) -> Points:
    return points[:: 1 + len(points) // most]


def _spectrum(points: Points, weights: Array | None, origin: Array, shape: Array) -> Array:
    """The Fourier transform of the points' local density, scaled to a norm of 1. The grid wraps."""
    voxels = np.rint((points - origin) / _VOXEL_MM).astype(int) % shape
    sums = np.bincount(np.ravel_multi_index(tuple(voxels.T), tuple(shape)), weights, shape.prod())
    density = (np.sign(sums) * np.sqrt(np.abs(sums))).astype(np.float32).reshape(shape)
    fine, coarse = (
        ndimage.gaussian_filter(density, mm / _VOXEL_MM, mode="wrap")
        for mm in (_BLUR_MM, _BACKGROUND_MM)
    )
    return fft.rfftn((fine - coarse) / (np.linalg.norm(fine - coarse) + 1e-12))


def _sides(surface: Surface) -> tuple[Points, Array]:
    """A point just inside each triangle, weighted by its area; and one outside, by minus that."""
    corners = surface.vertices[surface.faces]
    centres = corners.mean(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.copysign(1, np.sum(normals * (centres - centres.mean(axis=0))))  # outwards
    areas = np.linalg.norm(normals, axis=1) / 2
    depth = _BLUR_MM * normals / np.maximum(2 * areas, 1e-12)[:, None]
    return np.r_[centres - depth, centres + depth], np.r_[areas, -areas]


def match_surface(streamlines: Streamlines, surface: Surface) -> SurfaceMatch:
    """How well the two fit as they are, and at the best shift. Both are in world RAS mm."""
    sizes = np.minimum((np.ptp(surface.vertices, axis=0) + 2 * _ROOM_MM) / _VOXEL_MM, _MOST_VOXELS)
    origin = surface.vertices.min(axis=0)
    shape = np.array([fft.next_fast_len(int(size), real=True) for size in sizes])
    filled = _spectrum(_sampled(streamlines.points, 1_000_000), None, origin, shape)
    scores = fft.irfftn(filled * _spectrum(*_sides(surface), origin, shape).conj(), shape)
    shifts = np.ix_(*(_VOXEL_MM * fft.fftfreq(size, 1 / size) for size in shape))

    def around(shift: Array, mm: float) -> Array:
        x, y, z = (axis - at for axis, at in zip(shifts, shift, strict=True))
        return x**2 + y**2 + z**2 <= mm**2

    peak = np.unravel_index(scores.argmax(), scores.shape)
    shift = np.array([axis.ravel()[at] for axis, at in zip(shifts, peak, strict=True)])
    return SurfaceMatch(
        unshifted=float(scores[0, 0, 0]),
        nearby=float(scores[around(np.zeros(3), _TOLERANCE_MM)].max()),
        best=float(scores[peak]),
        shift=shift,
        rival=float(scores[~around(shift, _APART_MM)].max()),
    )


def _fills_a_hemisphere(streamlines: Streamlines, surface: Surface) -> bool:
    """Whether there is enough of both for a match to be certain to show."""
    finder = KDTree(_sampled(streamlines.points, 50_000))
    reached = finder.query(_sampled(surface.vertices, 2000))[0] < _APART_MM
    return bool((np.ptp(surface.vertices, axis=0) > _HEMISPHERE_MM).all() and reached.mean() > 0.5)


def surface_mismatch(streamlines: Streamlines, surface: Surface) -> str:
    """What shows that the two lie apart, or "". Both are in world RAS mm."""
    ends = _sampled(streamlines.ends(), 20_000).reshape(-1, 3)
    distances = surface.finder.query(ends, distance_upper_bound=_NEAR_MM)[0]
    if (near := np.isfinite(distances).sum() / max(len(ends), 1)) < _LEAST_NEAR:
        return f"{near:.0%} of the streamlines' ends lie within {_NEAR_MM:g} mm of the surface"
    if (distances < _TOUCHING_MM).mean() > _MOST_TOUCHING:
        return ""
    match = match_surface(streamlines, surface)
    if match.best > _DISTINCT * match.rival:
        x, y, z = match.shift
        moved = f"the surface fits the streamlines when moved by {x:g}, {y:g}, {z:g} mm"
        return moved if match.nearby < 0.9 * match.best else ""
    if _fills_a_hemisphere(streamlines, surface):
        return "the streamlines do not follow the surface's folds, wherever it is moved to"
    return ""
