"""Fixels, the fibre populations within voxels, and the lengths that streamlines run in each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcsc_bids.arrays import Array, Points
from fcsc_bids.diffusion.harmonics import PEAKS, basis, degree_of, find_peaks
from fcsc_bids.errors import DataError, TooLittleDataError
from fcsc_bids.geometry.image import Grid, Image, unmask
from fcsc_bids.geometry.resampling import downsample
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.threads import chunks, summing_kernel, thread_map
from fcsc_bids.tracking.compiling import bare_kernel
from fcsc_bids.tracking.pieces import MOST_PIECES, cut_step, cutting_on, voxel_of_piece
from fcsc_bids.tracking.streamlines import Streamlines

LENGTH_BITS = 8  # a segment is one 32-bit word: the fixel, then the length
_UNITS_PER_VOXEL = 64
_AXES = 200
_HARMONICS = (15, 28, 45, 66, 91)  # of degree 4 to 12
_LEAST_WHITE = 0.1


class FixelSegments(NamedTuple):
    """A batch of streamlines as the fixels that they run through."""

    offsets: Array  # streamline n has words[offsets[n]:offsets[n + 1]]
    words: Array


@dataclass(frozen=True, eq=False)
class Fixels:
    """An FOD's lobes. Voxel n, in C order, has those from `first[n]` up to `first[n + 1]`."""

    grid: Grid
    first: Array
    directions: Array  # (fixels, 3), world RAS unit vectors
    volumes: Array  # mm3 of fibres
    processing_mask: Array  # the weight in the fit: the voxel's share of white matter, squared

    @property
    def length_unit(self) -> float:
        """The unit of a segment's length, in mm."""
        return float(self.grid.spacing.max()) / _UNITS_PER_VOXEL

    def segments(self, streamlines: Streamlines) -> FixelSegments:
        """Cut streamlines into segments, each in the fixel of its voxel that lies most along it."""
        points = np.require(streamlines.points, np.float32, ["C", "W"])
        cutting = (*cutting_on(self.grid), np.float32(1 / self.length_unit))
        offsets, room = np.zeros(len(streamlines) + 1, dtype=np.int64), len(points) + MOST_PIECES
        while True:  # long steps may cross more fixels than there are points
            words = np.empty(room, dtype=np.uint32)
            lookup = (self.first, self.directions)
            if _cut_into_segments(points, streamlines.sizes, cutting, lookup, offsets, words):
                return FixelSegments(offsets, words[: offsets[-1]].copy())
            room *= 2


@bare_kernel
def _cut_into_segments(
    points: Points,
    sizes: Array,
    cutting: tuple[Array, tuple[int, ...], np.float32, np.float32],
    lookup: tuple[Array, Array],
    offsets: Array,
    words: Array,
) -> bool:
    """Fill `offsets` and `words`; False if `words` is too short."""
    (to_voxels, shape, pieces_per_mm, units_per_mm), (first, directions) = cutting, lookup
    full, filled, start = (1 << LENGTH_BITS) - 1, 0, 0
    for n in range(len(sizes)):
        current, run, left_over = np.int64(-1), 0, np.float32(0)
        for at in range(start, start + sizes[n] - 1):
            origin, (dx, dy, dz), pieces, length = cut_step(points, at, pieces_per_mm)
            exact = length * units_per_mm + left_over  # or short steps would all round one way
            units = min(int(exact + np.float32(0.5)), full)
            left_over = min(exact - np.float32(units), np.float32(1))
            if filled + pieces > len(words):
                return False
            for piece in range(pieces):
                voxel = voxel_of_piece(origin, (dx, dy, dz), piece, to_voxels, shape)
                if voxel < 0:
                    continue
                low, high = np.int64(first[np.uint64(voxel)]), np.int64(first[np.uint64(voxel + 1)])
                if low == high:
                    continue
                nearest, best = low, np.float32(0)
                for rank in range(PEAKS):  # always as many, which spares a branch
                    fixel = np.uint64(min(low + rank, high - 1))
                    x, y, z = directions[fixel, 0], directions[fixel, 1], directions[fixel, 2]
                    along = abs(x * dx + y * dy + z * dz)
                    nearest = np.int64(fixel) if along > best else nearest
                    best = max(along, best)
                fresh = (nearest != current) | (run + units > full)
                filled += fresh
                current, run = nearest, units if fresh else run + units
                words[np.uint64(filled - 1)] = current << LENGTH_BITS | run
        start += sizes[n]
        offsets[n + 1] = filled
    return True


@summing_kernel
def _lobe_shares(amplitudes: Array, axes: Array, peaks: Array) -> Array:
    """(voxels, peaks): the share of the FOD that lies nearer to each peak than to the others."""
    shares = np.zeros((len(peaks), PEAKS), dtype=np.float32)
    for v in range(len(peaks)):
        (ax, ay, az), (bx, by, bz), (cx, cy, cz) = peaks[v, 0], peaks[v, 1], peaks[v, 2]
        total = second = third = zero = np.float32(0)
        for n in range(axes.shape[1]):
            x, y, z, value = axes[0, n], axes[1, n], axes[2, n], max(amplitudes[v, n], zero)
            a, b = abs(ax * x + ay * y + az * z), abs(bx * x + by * y + bz * z)
            c = abs(cx * x + cy * y + cz * z)
            total += value
            second += value if (b > a) & (b >= c) else zero
            third += value if (c > a) & (c > b) else zero
        shares[v, 0], shares[v, 1], shares[v, 2] = total - second - third, second, third
        shares[v] /= max(total, np.float32(1e-20))
    return shares


def _integral(fod: Image) -> Array:
    return np.sqrt(4 * np.pi) * fod.data[..., 0]


def normalize_fod(fod: Image, tissues: Image) -> Image:
    """Scale the FOD so that its median integral in pure white matter is 1.

    That takes out the scanner's gain, and the choice of the voxels that gave the response.
    `tissues` holds the shares of CSF, grey and white matter, on the FOD's grid.
    """
    if fod.data.shape[3] not in _HARMONICS:
        fault = f"has {fod.data.shape[3]} volumes, which is no series of even harmonics"
        raise DataError(fault, "Give an FOD, as `fcsc csd` or dwi2fod writes it.")
    white = tissues.data[..., 2] * (fod.data[..., 0] > 0)
    if white.max() < 0.5:
        raise TooLittleDataError(
            "covers no white matter", "Check its registration, and the tissue maps."
        )
    typical = np.median(_integral(fod)[white >= 0.9 * white.max()])
    return fod.like((fod.data / typical).astype(np.float32))


def tissues_on(grid: Grid, tissues: Image) -> Image:
    """The share of each voxel of `grid` that each tissue fills."""
    volumes = [downsample(tissues.volume(n), grid).data for n in range(3)]
    return Image(np.stack(volumes, axis=3), grid.affine)


def segment_fixels(fod: Image, tissues: Image, *, holds_grey: bool, threads: int = 1) -> Fixels:
    """Split each voxel's fibre volume among the peaks of a normalised FOD.

    `tissues` is as for `normalize_fod`. From one shell, the FOD `holds_grey` matter's signal too.
    That share is left out: no streamline runs there, and larger voxels take in more of it.
    """
    _, grey, white = np.moveaxis(tissues.data, 3, 0)
    mask = fod.like((white > _LEAST_WHITE) & (fod.data[..., 0] > 0))
    coefficients = fod.data[mask.data]
    peaks = find_peaks(unmask(coefficients, mask), threads=threads).data[mask.data]
    peaks = peaks.reshape(-1, PEAKS, 3)
    heights = np.linalg.norm(peaks, axis=2)
    peaks /= np.maximum(heights, 1e-20)[..., None]
    axes = hemisphere(_AXES)
    harmonics = basis(axes, degree_of(fod.data.shape[3])).T.astype(np.float32)
    columns = np.ascontiguousarray(axes.T, dtype=np.float32)

    def split(part: slice) -> Array:
        return _lobe_shares(coefficients[part] @ harmonics, columns, peaks[part])

    exists = heights > 0
    if not exists.any():
        raise TooLittleDataError("shows no fibres in the white matter", "Check its FA map.")
    if exists.sum() >= 1 << (32 - LENGTH_BITS):
        raise DataError("has over 16 million fibre populations", "Resample it to larger voxels.")
    shares = np.concatenate(thread_map(split, chunks(len(peaks), 2048), threads))
    white, grey = white[mask.data], grey[mask.data]
    volumes = _integral(fod)[mask.data] * fod.grid.voxel_volume
    if holds_grey:
        volumes = volumes * white / (white + grey)
    counts = exists.sum(axis=1)
    first = np.r_[0, np.cumsum(unmask(counts, mask).data)].astype(np.uint32)
    return Fixels(
        fod.grid,
        first,
        np.ascontiguousarray(peaks[exists], dtype=np.float32),
        (volumes[:, None] * shares)[exists].astype(float),
        np.repeat(white.astype(float) ** 2, counts),
    )
