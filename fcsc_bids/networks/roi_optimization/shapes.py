"""The shape of a bundle as one unit vector, which is what the search compares.

It has four parts, each a distribution over directions: the trace-map (Zhu 2012), and the direction
in which the streamlines lie from their own ends after 12, 24 and 42 mm. The trace-map alone forgets
the order of the segments. No part depends on where the bundle is, so a registration error cannot
pass for a difference in wiring.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.geometry.sphere import fibonacci_sphere
from fcsc_bids.networks.roi_optimization.trace_map import BINS, SEGMENT_MM, TraceMaps
from fcsc_bids.tracking.streamlines import Streamlines

DEPTHS_IN_SEGMENTS = (2, 4, 7)
PARTS = 1 + len(DEPTHS_IN_SEGMENTS)
DIRECTIONS = 128
BLUR_RADIANS = 0.2
SHAPE_SIZE = PARTS * DIRECTIONS
_COUNTED_DIRECTIONS = 512
COUNT_SIZE = PARTS * _COUNTED_DIRECTIONS
_LATTICE = 20


@cache
def _nearest_bins() -> Array:
    """A look-up table over the cube around the unit sphere."""
    lattice = np.moveaxis(np.indices((2 * _LATTICE + 1,) * 3), 0, -1) - _LATTICE
    return KDTree(fibonacci_sphere(_COUNTED_DIRECTIONS)).query(unit_rows(lattice))[1]


@cache
def _blur(bins: int) -> Array:
    """(bins, `DIRECTIONS`): a von Mises-Fisher kernel whose rows sum to 1."""
    cosines = fibonacci_sphere(bins) @ fibonacci_sphere(DIRECTIONS).T
    kernel = np.exp((cosines - 1) / BLUR_RADIANS**2)
    kernel[kernel < 1e-8] = 0
    return (kernel / kernel.sum(axis=1, keepdims=True)).astype(np.float32)


def unit_rows(vectors: Array) -> Array:
    """Scaled to length 1 along the last axis; a zero vector stays zero."""
    lengths = np.sqrt(np.einsum("...n,...n->...", vectors, vectors))
    return vectors / np.maximum(lengths, 1e-6)[..., None]


def _bins_both_ways(vectors: Array) -> tuple[Array, Array]:
    cells = np.rint(_LATTICE * unit_rows(vectors)).astype(np.intp).T
    return _nearest_bins()[tuple(_LATTICE + cells)], _nearest_bins()[tuple(_LATTICE - cells)]


def joints_of(streamlines: Streamlines, segment_mm: float = SEGMENT_MM) -> Streamlines:
    """Each streamline as the ends of equal segments, about `segment_mm` long."""
    if len(streamlines) == 0:
        return streamlines
    points = streamlines.points
    steps = np.diff(points, axis=0)
    along = np.r_[0, np.cumsum(np.sqrt(np.einsum("pn,pn->p", steps, steps)), dtype=float)]
    begin = along[streamlines.starts]
    lengths = along[streamlines.starts + streamlines.sizes - 1] - begin
    segments = np.maximum(np.rint(lengths / segment_mm).astype(int), 1)
    sizes = segments + 1
    order = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    places = np.repeat(begin, sizes) + order * np.repeat(lengths / segments, sizes)
    return Streamlines(np.stack([np.interp(places, along, axis) for axis in points.T], 1), sizes)


def _binned(streamlines: Streamlines, to_template: Affine, rows: Array) -> tuple[Array, Array]:
    """The row and the bin of every direction, as seen from both ends of each streamline."""
    if len(streamlines) == 0:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    joints = joints_of(streamlines)
    points, segments = joints.points @ to_template[:3, :3].T, joints.sizes - 1
    first, last = joints.starts, joints.starts + segments
    steps = np.delete(np.diff(points, axis=0), last[:-1], axis=0)
    owners = [np.repeat(rows[:, side], segments) for side in (0, 1)]
    bins = list(_bins_both_ways(steps))
    for part, depth in enumerate(DEPTHS_IN_SEGMENTS, 1):
        long = np.flatnonzero(joints.sizes > 0.75 * depth)
        reach = np.minimum(depth, segments[long])
        for side, (end, inward) in enumerate(((first[long], reach), (last[long], -reach))):
            owners.append(rows[long, side])
            chords = points[end + inward] - points[end]
            bins.append(part * _COUNTED_DIRECTIONS + _bins_both_ways(chords)[0])
    return np.concatenate(owners), np.concatenate(bins)


def count_directions(
    streamlines: Streamlines, to_template: Affine, rows: Array, row_count: int
) -> sparse.csr_array:
    """(`row_count`, `COUNT_SIZE`) histograms, which add up over streamlines.

    `rows` (streamlines, 2) says where each streamline is counted as seen from its first and from
    its last point; `row_count` or more means nowhere.
    """
    row, column = _binned(streamlines, to_template, rows)
    counted = row < row_count
    return sparse.csr_array(
        (np.ones(counted.sum(), dtype=np.float32), (row[counted], column[counted])),
        shape=(row_count, COUNT_SIZE),
    )


def shapes_of(counts: Array) -> Array:
    """(bundles, `SHAPE_SIZE`) unit vectors, from sums of `count_directions`.

    They hold square roots of shares, so the dot product of two is the mean of their parts'
    Bhattacharyya coefficients: 1 for equal bundles, and 0 for no direction in common.
    """
    parts = counts.reshape(-1, _COUNTED_DIRECTIONS) @ _blur(_COUNTED_DIRECTIONS)
    return unit_rows(unit_rows(np.sqrt(parts)).reshape(-1, SHAPE_SIZE))


def bundle_shape(bundle: Streamlines, to_template: Affine) -> Array:
    """The shape descriptor of a bundle whose streamlines all start at the ROI."""
    end, bins = _binned(bundle, to_template, np.tile([0, 1], (len(bundle), 1)))
    return shapes_of(np.bincount(bins[end == 0], minlength=COUNT_SIZE).astype(np.float32))[0]


def trace_map_part(maps: TraceMaps) -> Array:
    """(maps, `DIRECTIONS`): the first part of a shape, which is all that a trace-map tells."""
    return unit_rows(np.sqrt(maps.shares @ _blur(BINS)))
