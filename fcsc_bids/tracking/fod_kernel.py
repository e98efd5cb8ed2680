"""Probabilistic tracking: each step's direction is drawn from the interpolated FOD.

Most steps are drawn by rejection, as in `act_kernel`, and then interpolate one amplitude alone.
"""

from typing import NamedTuple

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.threads import inlined
from fcsc_bids.tracking.compiling import bare_kernel
from fcsc_bids.tracking.paths import Paths
from fcsc_bids.tracking.random_bits import next_bits

FLUID = -2  # in the voxel numbers: a streamline that ends here is thrown away
_TRIALS = 48  # after so many, it is quicker to interpolate the whole cone


class FodField(NamedTuple):
    """All that the tracker reads, on a grid with a border outside the domain."""

    numbers: Array  # of the domain's voxels; negative outside it
    amplitudes: Array  # (voxels, axes), as bytes
    ceilings: Array  # the highest amplitude in the eight voxels from each voxel upwards
    moves: Array  # (2 * axes, 3): a step along each axis, then against it, in voxels
    cones: Array  # (2 * axes, n): the directions that may follow each
    anywhere: Array  # (1, axes): the directions that may start a streamline
    affine: Affine
    least: float  # amplitude
    step_mm: float
    fewest: int  # steps


@inlined
def _interpolate(
    numbers: Array, amplitudes: Array, u: int, v: int, w: int, axis: np.uint64
) -> tuple[int, int]:
    """The trilinear sum of FOD amplitudes at a place in 256ths of a voxel, and its weight."""
    total = weights = 0
    for corner in range(8):
        a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
        voxel = numbers[np.uint64((u >> 8) + a), np.uint64((v >> 8) + b), np.uint64((w >> 8) + c)]
        weight = (u & 255 if a else 256 - (u & 255)) * (v & 255 if b else 256 - (v & 255))
        weight *= (w & 255 if c else 256 - (w & 255)) * (voxel >= 0)
        total += weight * amplitudes[np.uint64(max(voxel, 0)), axis]
        weights += weight
    return total, weights


@inlined
def _draw(
    field: FodField,
    choices: Array,
    cone: np.uint64,
    position: tuple[float, float, float],
    state: np.uint64,
) -> tuple[np.uint64, np.int64]:
    """The next state, and one of `choices[cone]` by its amplitude; -1 if none reaches the least."""
    numbers, amplitudes, axes = field.numbers, field.amplitudes, field.amplitudes.shape[1]
    u, v, w = int(position[0] * 256), int(position[1] * 256), int(position[2] * 256)
    ceiling = np.int64(field.ceilings[np.uint64(u >> 8), np.uint64(v >> 8), np.uint64(w >> 8)])
    direction = np.int64(-1)
    for _ in range(_TRIALS):
        state, bits = next_bits(state)
        voxel = numbers[
            np.uint64((u + (bits & 255)) >> 8),
            np.uint64((v + (bits >> 8 & 255)) >> 8),
            np.uint64((w + (bits >> 16 & 255)) >> 8),
        ]
        pick = np.uint64((bits >> 24 & 0xFFFFF) * choices.shape[1] >> 20)
        proposal = np.int64(choices[cone, pick])
        axis = np.uint64(proposal - axes if proposal >= axes else proposal)
        amplitude = np.int64(amplitudes[np.uint64(max(voxel, 0)), axis]) * (voxel >= 0)
        if (bits >> 47) * ceiling < amplitude << 16:
            total, weights = _interpolate(numbers, amplitudes, u, v, w, axis)
            if total >= field.least * weights:
                direction = proposal
                break
    so_far = 0
    for n in range(choices.shape[1] * (direction < 0)):
        proposal = np.int64(choices[cone, n])
        axis = np.uint64(proposal - axes if proposal >= axes else proposal)
        total, weights = _interpolate(numbers, amplitudes, u, v, w, axis)
        if total >= field.least * weights:
            so_far += total
            state, bits = next_bits(state)
            if bits / 2**63 * so_far < total:
                direction = proposal
    return state, direction


@bare_kernel
def trace(
    field: FodField,
    starts: Array,
    seeds: tuple[int, int, int],
    key: np.uint64,
    work: tuple[Array, Array, Array],
    paths: Paths,
) -> int:
    """Track both ways from random seeds in each of `starts`. Fills `paths`, and returns how many.

    `seeds` are the first to track, the one after the last, and the number that each voxel has.
    `work` holds (n, 3) positions and n voxels, for a line that grows from their middle, and -1 for
    each voxel of the domain.
    """
    (line, line_voxels, visited), numbers, moves = work, field.numbers, field.moves
    offsets, voxels, steps, origins, points = paths
    axes, most, affine, kept = field.amplitudes.shape[1], len(line) // 2, field.affine, 0
    for n in range(seeds[1] - seeds[0]):
        start, turn = divmod(seeds[0] + n, seeds[2])
        origin = numbers[starts[start, 0], starts[start, 1], starts[start, 2]]
        number = np.uint64((np.int64(origin) << 32) + turn)
        state, bits = next_bits(np.uint64(next_bits(key + number)[1]))
        for a in range(3):
            line[most, a] = starts[start, a] + ((bits >> 10 * a & 1023) - 511.5) / 1024
        line_voxels[most], seed = origin, (line[most, 0], line[most, 1], line[most, 2])
        state, first = _draw(field, field.anywhere, np.uint64(0), seed, state)
        if first < 0:
            continue
        low, high, spoiled = most, most, False
        for way in range(1, -2, -2):
            (x, y, z), place = seed, most
            heading = first if way > 0 else first + axes
            while heading >= 0 and 0 < place < 2 * most and not spoiled:
                move = np.uint64(heading)
                x, y, z = x + moves[move, 0], y + moves[move, 1], z + moves[move, 2]
                voxel = numbers[np.uint32(x + 0.5), np.uint32(y + 0.5), np.uint32(z + 0.5)]
                if voxel < 0:
                    spoiled = voxel == FLUID
                    break
                place += way
                at = np.uint64(place)
                line[at, 0], line[at, 1], line[at, 2], line_voxels[at] = x, y, z, voxel
                state, heading = _draw(field, field.cones, move, (x, y, z), state)
            low, high = min(low, place), max(high, place)
        if spoiled or high - low < max(field.fewest, 1):
            continue
        # A voxel is listed once, with the point where the streamline first enters it.
        end, length = offsets[kept], 0.0
        for place in range(low, high + 1):
            at, last = np.uint64(place), place == high
            voxel = line_voxels[at]
            new = visited[np.uint64(voxel)] != n
            if len(points) and (new or last):
                x, y, z = line[at, 0], line[at, 1], line[at, 2]
                for a in range(3):
                    world = affine[a, 0] * x + affine[a, 1] * y + affine[a, 2] * z + affine[a, 3]
                    points[end + kept, a] = world
            if not last:  # without a branch, which could not be foreseen
                visited[np.uint64(voxel)], voxels[np.uint64(end)] = n, voxel
                end, length = end + new, length * (not new) + field.step_mm
                steps[np.uint64(end - 1)] = length
        origins[kept] = origin
        kept += 1
        offsets[kept] = end
    return kept
