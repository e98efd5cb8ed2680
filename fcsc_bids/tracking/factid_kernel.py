"""FACTID (Taylor et al. 2012): straight through each voxel, and past corners along diagonals."""

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.threads import inlined, kernel

CORNER = (1 - np.tan(np.pi / 8)) / 2  # the part of an edge that a regular octagon cuts off


@inlined
def _time_to_wall(offset: float, velocity: float) -> float:
    return max((0.5 - offset * np.sign(velocity)) / abs(velocity), 0.0) if velocity != 0 else 1e30


@inlined
def _leave_voxel(
    x: float, y: float, z: float, u: float, v: float, w: float
) -> tuple[float, int, int, int]:
    """From offsets off the centre and voxels per mm: the mm to the next voxel, and the step to it.

    A path that would cross a second wall within `CORNER` of the first only clips a neighbour,
    and goes on to the voxel beyond it.
    """
    tx, ty, tz = _time_to_wall(x, u), _time_to_wall(y, v), _time_to_wall(z, w)
    first, last = min(tx, ty, tz), max(tx, ty, tz)
    second = max(min(tx, ty), min(max(tx, ty), tz))
    travel = first
    speed = max(abs(u) * (tx <= second), abs(v) * (ty <= second), abs(w) * (tz <= second))
    if (second - first) * speed < CORNER:
        travel = second
        if (last - first) * max(abs(u), abs(v), abs(w)) < CORNER:
            travel = last
    return (
        travel,
        (tx <= travel) * (1 if u > 0 else -1),
        (ty <= travel) * (1 if v > 0 else -1),
        (tz <= travel) * (1 if w > 0 else -1),
    )


@kernel
def trace(
    numbers: Array,
    directions: Array,
    affine: Affine,
    seeds: Array,
    picks: Array,
    least_cosine: float,
    lengths: tuple[float, float],
    keep_points: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Track both ways from each seed, and return the fields of `Paths`.

    `directions` is (voxels, peaks, 3) in world RAS, zero where there is no peak or where tracking
    must stop. `seeds` are in voxel coordinates, and `picks` says which peak each starts along.
    `lengths` holds the least length to keep and the most to follow each way, in mm.
    """
    m = np.linalg.inv(affine[:3, :3])
    most = int(lengths[1] * np.abs(m).sum()) + 2
    offsets = np.zeros(len(seeds) + 1, dtype=np.int64)
    origins = np.empty(len(seeds), dtype=np.int32)
    voxels = np.empty(64 * len(seeds) + 2 * most, dtype=np.int32)
    steps = np.empty(len(voxels), dtype=np.float32)
    points = np.empty((len(voxels) + len(seeds) if keep_points else 0, 3), dtype=np.float32)
    visited = np.full(len(directions), -1, dtype=np.int32)
    # One streamline grows outwards from the middle of these.
    line_voxels = np.empty(2 * most + 1, dtype=np.int32)
    line_steps = np.empty(2 * most + 1, dtype=np.float32)
    line_points = np.empty((2 * most + 2, 3), dtype=np.float32)
    kept = 0
    for n in range(len(seeds)):
        i0, j0, k0 = int(seeds[n, 0] + 0.5), int(seeds[n, 1] + 0.5), int(seeds[n, 2] + 0.5)
        origin = numbers[i0, j0, k0]
        visited[origin] = n
        line_steps[most] = 0
        low = high = most
        total = 0.0
        for way in (1, -1):
            i, j, k, voxel, place = i0, j0, k0, origin, most
            x, y, z = seeds[n, 0] - i, seeds[n, 1] - j, seeds[n, 2] - k
            a = way * float(directions[voxel, picks[n], 0])
            b = way * float(directions[voxel, picks[n], 1])
            c = way * float(directions[voxel, picks[n], 2])
            limit = total + lengths[1]
            while a != 0 or b != 0 or c != 0:
                u = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c
                v = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c
                w = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c
                travel, di, dj, dk = _leave_voxel(x, y, z, u, v, w)
                line_voxels[place] = voxel
                line_steps[place] = travel + (line_steps[most] if place == most else 0.0)
                low, high, total = min(low, place), max(high, place), total + travel
                i, j, k = i + di, j + dj, k + dk
                x, y, z = x + travel * u - di, y + travel * v - dj, z + travel * w - dk
                if keep_points:
                    for axis in range(3):
                        row = affine[axis]
                        line_points[place + (way > 0), axis] = (
                            row[0] * (i + x) + row[1] * (j + y) + row[2] * (k + z) + row[3]
                        )
                place += way
                if not (
                    0 <= i < numbers.shape[0]
                    and 0 <= j < numbers.shape[1]
                    and 0 <= k < numbers.shape[2]
                    and 0 <= place <= 2 * most
                    and total < limit
                ):
                    break
                voxel = numbers[i, j, k]
                if voxel < 0 or visited[voxel] == n:
                    break
                best, cosine = 0, 0.0
                for peak in range(directions.shape[1]):
                    dot = a * directions[voxel, peak, 0] + b * directions[voxel, peak, 1]
                    dot += c * directions[voxel, peak, 2]
                    if abs(dot) > abs(cosine):
                        best, cosine = peak, dot
                if abs(cosine) < least_cosine:
                    break
                visited[voxel] = n
                sign = 1.0 if cosine > 0 else -1.0
                a = sign * directions[voxel, best, 0]
                b = sign * directions[voxel, best, 1]
                c = sign * directions[voxel, best, 2]
        if total < lengths[0] or total == 0:
            continue
        start, size = offsets[kept], high - low + 1
        if start + size > len(voxels):
            voxels, steps = np.concatenate((voxels, voxels)), np.concatenate((steps, steps))
            points = np.concatenate((points, points))
        for place in range(size):
            voxels[start + place] = line_voxels[low + place]
            steps[start + place] = line_steps[low + place]
        if keep_points:
            points[start + kept : start + kept + size + 1] = line_points[low : high + 2]
        origins[kept] = origin
        kept += 1
        offsets[kept] = start + size
    end = offsets[kept]
    return offsets[: kept + 1], voxels[:end], steps[:end], origins[:kept], points[: end + kept]
