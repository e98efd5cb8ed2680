"""A streamline's steps, cut into pieces short enough to count as lying in one voxel each."""

import numpy as np

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Grid
from fcsc_bids.threads import inlined

MOST_PIECES = 1000
_LONGEST_PIECE = 0.7  # of a voxel

Vector = tuple[float, float, float]


def cutting_on(grid: Grid) -> tuple[Array, tuple[int, ...], np.float32]:
    """The affine to voxel corners, the shape, and the pieces a millimetre, for the parts below."""
    to_voxels = np.linalg.inv(grid.affine)
    to_voxels[:3, 3] += 0.5
    pieces_per_mm = np.float32(1 / (_LONGEST_PIECE * grid.spacing.min()))
    return np.ascontiguousarray(to_voxels, dtype=np.float32), grid.shape, pieces_per_mm


@inlined
def cut_step(
    points: Points, at: int, pieces_per_mm: np.float32
) -> tuple[Vector, Vector, int, float]:
    """Cut the step from point `at`: its start, one piece as a vector, their count and length."""
    here, after = np.uint64(at), np.uint64(at + 1)
    x, y, z = points[here, 0], points[here, 1], points[here, 2]
    dx, dy, dz = points[after, 0] - x, points[after, 1] - y, points[after, 2] - z
    length, pieces = np.sqrt(dx * dx + dy * dy + dz * dz), 1
    if length * pieces_per_mm > 1:
        pieces = int(min(length * pieces_per_mm, MOST_PIECES - 1)) + 1
        share = np.float32(1) / np.float32(pieces)
        dx, dy, dz, length = dx * share, dy * share, dz * share, length * share
    return (x, y, z), (dx, dy, dz), pieces, length


@inlined
def voxel_of_piece(
    start: Vector, move: Vector, piece: int, to_voxels: Array, shape: tuple[int, ...]
) -> int:
    """The flat index of the voxel at a piece's middle, or -1 outside the grid."""
    along = np.float32(piece) + np.float32(0.5)
    x, y, z = start[0] + along * move[0], start[1] + along * move[1], start[2] + along * move[2]
    i = to_voxels[0, 0] * x + to_voxels[0, 1] * y + to_voxels[0, 2] * z + to_voxels[0, 3]
    j = to_voxels[1, 0] * x + to_voxels[1, 1] * y + to_voxels[1, 2] * z + to_voxels[1, 3]
    k = to_voxels[2, 0] * x + to_voxels[2, 1] * y + to_voxels[2, 2] * z + to_voxels[2, 3]
    inside = (min(i, j, k) >= 0) & (i < shape[0]) & (j < shape[1]) & (k < shape[2])
    return (int(i) * shape[1] + int(j)) * shape[2] + int(k) if inside else -1
