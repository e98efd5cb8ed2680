"""FACTID (Taylor et al. 2012): straight through each voxel, and past corners along diagonals."""

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.threads import inlined
from fcsc_bids.tracking.compiling import bare_kernel
from fcsc_bids.tracking.paths import Paths

CORNER = (1 - np.tan(np.pi / 8)) / 2  # the part of an edge that a regular octagon cuts off


@inlined
def _time_to_wall(offset: float, velocity: float, sign: float) -> float:
    """The mm to the voxel's wall along one axis, moving at `sign` times the velocity."""
    time = (np.copysign(0.5, velocity) - sign * offset) * (1 / velocity)
    return _more(time, 0.0) if velocity != 0 else 1e30


@inlined
def _less(one: float, other: float) -> float:
    """Quicker than `min`, which also looks for NaN."""
    return one if one < other else other


@inlined
def _more(one: float, other: float) -> float:
    return one if one > other else other


@inlined
def _leave_voxel(
    x: float, y: float, z: float, u: float, v: float, w: float, sign: float
) -> tuple[float, int, int, int]:
    """The mm to the next voxel and the step to it, from offsets off centre and voxels per mm.

    A path that would cross a second wall within `CORNER` of the first only clips a neighbour,
    and goes on to the voxel beyond it.
    """
    tx, ty, tz = _time_to_wall(x, u, sign), _time_to_wall(y, v, sign), _time_to_wall(z, w, sign)
    first, last = _less(_less(tx, ty), tz), _more(_more(tx, ty), tz)
    second = _more(_less(tx, ty), _less(_more(tx, ty), tz))
    su, sv, sw = abs(u), abs(v), abs(w)
    speed = _more(_more(su * (tx <= second), sv * (ty <= second)), sw * (tz <= second))
    # Without branches, which could not be foreseen.
    clips = (second - first) * speed < CORNER
    clips_both = clips & ((last - first) * _more(_more(su, sv), sw) < CORNER)
    travel = _more(first, _more(second * clips, last * clips_both))
    return (
        travel,
        (tx <= travel) * (1 if sign * u > 0 else -1),
        (ty <= travel) * (1 if sign * v > 0 else -1),
        (tz <= travel) * (1 if sign * w > 0 else -1),
    )


@inlined
def _peak(directions: Array, voxel: np.uint64, peak: int) -> tuple[float, float, float]:
    at = np.uint64(peak)
    x, y, z = directions[voxel, at, 0], directions[voxel, at, 1], directions[voxel, at, 2]
    return np.float64(x), np.float64(y), np.float64(z)


def trace(
    numbers: Array,
    directions: Array,
    affine: Affine,
    seeds: Array,
    picks: Array,
    least_cosine: float,
    lengths: tuple[float, float],
    keep_points: bool,
) -> Paths:
    """Track both ways from each seed.

    `directions` is (voxels, peaks, 3) in world RAS, zero where there is no peak or where tracking
    must stop. `seeds` are in voxel coordinates, and `picks` says which peak each starts along.
    `lengths` holds the least length to keep and the most to follow each way, in mm.
    """
    to_voxels = np.linalg.inv(affine[:3, :3])
    longest = 2 * (int(lengths[1] * np.abs(to_voxels).sum()) + 2) + 1
    line = Paths.room_for(1, longest, keep_points=keep_points)
    visited = np.full(len(directions), -1, dtype=np.int32)
    room = Paths.room_for(len(seeds), longest, keep_points=keep_points)
    field, limits = (numbers, directions, affine, to_voxels), (least_cosine, *lengths)
    return room.first(_trace(field, seeds, picks, limits, line, visited, room))


@bare_kernel
def _trace(
    field: tuple[Array, Array, Affine, Array],
    seeds: Array,
    picks: Array,
    limits: tuple[float, float, float],
    line: Paths,
    visited: Array,
    paths: Paths,
) -> int:
    """Fill `paths`, and return how many. Each grows outwards from the middle of `line`."""
    (numbers, directions, affine, m), (least_cosine, shortest, furthest) = field, limits
    _, line_voxels, line_steps, _, line_points = line
    offsets, voxels, steps, origins, points = paths
    most, keep_points = len(line_voxels) // 2 - 1, len(points) > 0
    kept = 0
    for n in range(len(seeds)):
        i0, j0, k0 = int(seeds[n, 0] + 0.5), int(seeds[n, 1] + 0.5), int(seeds[n, 2] + 0.5)
        origin = numbers[i0, j0, k0]
        visited[origin] = n
        line_steps[most] = 0
        low = high = most
        total = 0.0
        for way in range(1, -2, -2):
            i, j, k, voxel, place = i0, j0, k0, np.uint64(origin), most
            x, y, z = seeds[n, 0] - i, seeds[n, 1] - j, seeds[n, 2] - k
            a, b, c = _peak(directions, voxel, picks[n])
            sign, limit = float(way), total + furthest
            while a != 0 or b != 0 or c != 0:
                u = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c
                v = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c
                w = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c
                travel, di, dj, dk = _leave_voxel(x, y, z, u, v, w, sign)
                line_voxels[np.uint64(place)] = voxel
                line_steps[np.uint64(place)] = travel + (line_steps[most] if place == most else 0.0)
                low, high, total = min(low, place), max(high, place), total + travel
                i, j, k = i + di, j + dj, k + dk
                along = sign * travel
                x, y, z = x + along * u - di, y + along * v - dj, z + along * w - dk
                if keep_points:
                    for axis in range(3):
                        world = affine[axis, 0] * (i + x) + affine[axis, 1] * (j + y)
                        world += affine[axis, 2] * (k + z) + affine[axis, 3]
                        line_points[place + (way > 0), axis] = world
                place += way
                if not (
                    0 <= i < numbers.shape[0]
                    and 0 <= j < numbers.shape[1]
                    and 0 <= k < numbers.shape[2]
                    and 0 <= place <= 2 * most
                    and total < limit
                ):
                    break
                number = numbers[np.uint64(i), np.uint64(j), np.uint64(k)]
                voxel = np.uint64(number)
                if number < 0 or visited[voxel] == n:
                    break
                p, q, r = sign * a, sign * b, sign * c
                a, b, c = _peak(directions, voxel, 0)
                cosine = p * a + q * b + r * c
                for peak in range(1, directions.shape[1]):
                    d, e, f = _peak(directions, voxel, peak)
                    if abs(p * d + q * e + r * f) > abs(cosine):
                        a, b, c, cosine = d, e, f, p * d + q * e + r * f
                if abs(cosine) < least_cosine:
                    break
                visited[voxel], sign = n, np.copysign(1.0, cosine)
        if total < shortest or total == 0:
            continue
        start, size = offsets[kept], high - low + 1
        for place in range(size):
            voxels[np.uint64(start + place)] = line_voxels[np.uint64(low + place)]
            steps[np.uint64(start + place)] = line_steps[np.uint64(low + place)]
        for place in range((size + 1) * keep_points):
            for axis in range(3):
                points[start + kept + place, axis] = line_points[low + place, axis]
        origins[kept] = origin
        kept += 1
        offsets[kept] = start + size
    return kept
