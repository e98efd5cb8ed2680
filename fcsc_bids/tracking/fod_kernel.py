"""Probabilistic tracking: each step's direction is drawn from the interpolated FOD."""

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.threads import inlined, summing_kernel

FLUID = -2  # in the voxel numbers: a streamline that ends here is thrown away


@inlined
def _interpolate(numbers: Array, table: Array, x: float, y: float, z: float, into: Array) -> None:
    """Trilinear amplitudes, over those of the eight corners that are in the domain."""
    i, j, k = int(np.floor(x)), int(np.floor(y)), int(np.floor(z))
    into[:] = 0
    total = 0.0
    for corner in range(8):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        voxel = numbers[a, b, c]
        if voxel >= 0:
            weight = np.float32((1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c)))
            total += float(weight)
            row = table[voxel]
            for d in range(len(into)):
                into[d] += weight * np.float32(row[d])
    into *= np.float32(1 / total)


@inlined
def _draw(amplitudes: Array, choices: Array, least: float, chance: float, sums: Array) -> int:
    """One of `choices` in proportion to amplitude; -1 if none reaches `least`.

    Choices number the axes, and then their opposites.
    """
    axes, total = len(amplitudes), 0.0
    for n in range(len(choices)):
        value = amplitudes[choices[n] - axes if choices[n] >= axes else choices[n]]
        total += value if value >= least else 0.0
        sums[n] = total
    if total == 0:
        return -1
    n = 0
    while sums[n] <= chance * total:
        n += 1
    return choices[n]


@summing_kernel
def trace(
    numbers: Array,
    table: Array,
    moves: Array,
    cones: Array,
    affine: Affine,
    seeds: Array,
    random: np.random.Generator,
    limits: tuple[float, float, int, int],
    keep_points: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Track both ways from each seed, and return the fields of `Paths`.

    `numbers` has a border outside the domain; `seeds`, `moves` (one step along each direction)
    and `affine` are in its voxels. `table` is (voxels, axes) of amplitudes, and `cones` lists the
    directions that may follow each. `limits`: least amplitude, step in mm, fewest and most steps.
    """
    least, step, fewest, most = limits
    axes = table.shape[1]
    offsets, origins = np.zeros(len(seeds) + 1, dtype=np.int64), np.empty(len(seeds), np.int32)
    voxels = np.empty(64 * len(seeds) + 2 * most, dtype=np.int32)
    steps = np.empty(len(voxels), dtype=np.float32)
    points = np.empty((len(voxels) + len(seeds) if keep_points else 0, 3), dtype=np.float32)
    line, line_voxels = np.empty((2 * most + 1, 3)), np.empty(2 * most + 1, dtype=np.int32)
    amplitudes, sums = np.empty(axes, dtype=np.float32), np.empty(axes)
    anywhere, visited = np.arange(axes).astype(np.int32), np.full(len(table), -1, dtype=np.int32)
    kept = 0
    for n in range(len(seeds)):
        _interpolate(numbers, table, seeds[n, 0], seeds[n, 1], seeds[n, 2], amplitudes)
        first = _draw(amplitudes, anywhere, least, random.random(), sums)
        if first < 0:
            continue
        line[most] = seeds[n]
        line_voxels[most] = numbers[
            int(seeds[n, 0] + 0.5), int(seeds[n, 1] + 0.5), int(seeds[n, 2] + 0.5)
        ]
        low, high, spoiled = most, most, False
        for way in (1, -1):
            x, y, z, place = seeds[n, 0], seeds[n, 1], seeds[n, 2], most
            heading = first if way > 0 else first + axes
            while heading >= 0 and 0 < place < 2 * most:
                x, y, z = x + moves[heading, 0], y + moves[heading, 1], z + moves[heading, 2]
                voxel = numbers[int(x + 0.5), int(y + 0.5), int(z + 0.5)]
                if voxel < 0:
                    spoiled = spoiled or voxel == FLUID
                    break
                place += way
                line[place, 0], line[place, 1], line[place, 2], line_voxels[place] = x, y, z, voxel
                _interpolate(numbers, table, x, y, z, amplitudes)
                heading = _draw(amplitudes, cones[heading], least, random.random(), sums)
            low, high = min(low, place), max(high, place)
        if spoiled or high - low < max(fewest, 1):
            continue
        end = offsets[kept]
        if end + high - low + 1 > len(voxels):
            voxels, steps = np.concatenate((voxels, voxels)), np.concatenate((steps, steps))
            points = np.concatenate((points, points))
        # A voxel is listed once, with the point where the streamline first enters it.
        for place in range(low, high + 1):
            new = visited[line_voxels[place]] != n and place < high
            if keep_points and (new or place == high):
                for a in range(3):
                    row, at = affine[a], line[place]
                    points[end + kept, a] = (
                        row[0] * at[0] + row[1] * at[1] + row[2] * at[2] + row[3]
                    )
            if new:
                visited[line_voxels[place]], voxels[end], steps[end] = n, line_voxels[place], 0
                end += 1
            if place < high:
                steps[end - 1] += step
        origins[kept] = line_voxels[most]
        kept += 1
        offsets[kept] = end
    end = offsets[kept]
    return offsets[: kept + 1], voxels[:end], steps[:end], origins[:kept], points[: end + kept]
