"""Rigid registration of images whose contrasts are unrelated, by regression within small blocks.

In each block the moving image is explained by a few maps of the fixed one, much as in the LC2
measure of Wein et al. 2008. Neither shading nor the order of the tissues' brightness matters, and
a block that the moving image does not cover is simply left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, apply_affine
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import rigid

_SCALES = ((4.0, 40.0, 8_000), (1.5, 20.0, 30_000))  # blur and block size in mm, and points
_LEAST_POINTS = 40  # in a block
_WEAKEST_MAP = 0.03  # a map that varies less than this within a block has little say there


def scatter(region: Image, count: int) -> Points:
    """Points in `region`. They lie off the lattice, which would attract the fit."""
    random = np.random.default_rng(0)  # a fixed design, not a source of variation
    voxels = np.argwhere(region.data)
    chosen = voxels[np.sort(random.integers(len(voxels), size=count))]
    return apply_affine(region.affine, chosen + random.uniform(-0.5, 0.5, chosen.shape))


def with_slopes(image: Image) -> Image:
    """Four volumes: the image, then its derivatives along world x, y and z."""
    along_axes = np.stack([np.gradient(image.data, axis=axis) for axis in range(3)], axis=3)
    slopes = along_axes @ np.linalg.inv(image.affine[:3, :3]).astype(np.float32)
    channels = np.concatenate([image.data[..., None], slopes], axis=3)
    return image.like(np.ascontiguousarray(channels, dtype=np.float32))


def _basis(columns: Array, block: Array, least: float) -> sparse.csr_array:
    """(points, blocks x columns), by Gram-Schmidt within each block.

    A column whose remainder has an RMS under `least` fades, instead of being blown up.
    """
    counts, found = np.bincount(block), list[Array]()
    for original in columns.T:
        column = original.astype(float)
        for earlier in found:
            column -= earlier * np.bincount(block, earlier * column)[block]
        found.append(column / np.sqrt(np.bincount(block, column**2) + least**2 * counts)[block])
    width = len(found)
    places = (block[:, None] * width + np.arange(width)).ravel()
    rows = np.arange(0, len(places) + 1, width)
    return sparse.csr_array((np.column_stack(found).ravel(), places, rows))


@dataclass(frozen=True, eq=False)
class Blocks:
    """Points of the fixed image, grouped into cubes, and what the fixed image predicts there.

    The match blends two R squared: with a contrast for each block, and with one for all. The
    first copes with a contrast that changes over the head; the second finds a faint one.
    """

    points: Points
    block: Array  # of each point
    weights: Array  # each block's share of the points
    shading: sparse.csr_array  # an orthonormal level, and perhaps ramps, for each block
    maps: sparse.csr_array  # what the fixed image's maps add to those
    freedom: float  # the weight of the blocks' own contrasts

    @classmethod
    def of(
        cls, points: Points, maps: Array, size_mm: float, *, freedom: float, ramps: bool
    ) -> "Blocks | None":
        """`maps` is (points, maps), each ranging over about 1. None if no block has enough."""
        cubes = np.floor(points / size_mm).astype(np.int64) @ [1 << 40, 1 << 20, 1]
        _, block, counts = np.unique(cubes, return_inverse=True, return_counts=True)
        kept = counts[block] >= _LEAST_POINTS
        if not kept.any():
            return None
        points, maps = points[kept], maps[kept]
        block = np.unique(block[kept], return_inverse=True)[1]
        level = np.ones((len(points), 1))
        shading = _basis(np.c_[level, points] if ramps else level, block, 1e-9)
        detail = _basis(maps - shading @ (shading.T @ maps), block, _WEAKEST_MAP)
        return cls(points, block, np.bincount(block) / len(block), shading, detail, freedom)

    def explained(self, values: Array) -> tuple[Array, Array]:
        """Each block's match, and the derivative of their weighted mean by each of the values."""
        detail = values - self.shading @ (self.shading.T @ values)
        totals = np.bincount(self.block, detail**2)
        lengths = np.sqrt(totals + 1e-6 * totals.mean() + 1e-30)[self.block]
        detail /= lengths
        correlations = (self.maps.T @ detail).reshape(len(self.weights), -1)
        common = self.weights @ correlations
        blend = self.freedom * correlations + (1 - self.freedom) * common
        along = (blend * correlations).sum(axis=1)
        slopes = self.maps @ blend.ravel() - along[self.block] * detail
        # Linearised about the common contrast, so that the blocks' scatter gives a standard error.
        matches = along + (1 - self.freedom) * (correlations - common) @ common
        return matches, 2 * self.weights[self.block] * slopes / lengths

    def matches(self, moving: Image, pose: Affine) -> Array:
        """Each block's, at a pose. `moving` comes from `with_slopes`."""
        values = sample(moving, self.points, through=pose, extend=True)
        return self.explained(values[:, 0].astype(float))[0]

    def match(self, moving: Image, pose: Affine) -> float:
        """The share of the moving image's detail that the fixed one explains."""
        return float(self.matches(moving, pose) @ self.weights)

    def z_score(self, matches: Array, rival: Array) -> float:
        """The number of standard errors by which the blocks' `matches` exceed a rival's."""
        differences = matches - rival
        mean = differences @ self.weights
        error = np.linalg.norm((differences - mean) * self.weights)
        return float(mean / error) if error > 0 else 0.0


def fit_rigid(blocks: Blocks, moving: Image, start: Affine) -> Affine:
    """The nearest pose to `start` at which the match peaks. `moving` comes from `with_slopes`.

    Poses map the blocks' points to the moving image's.
    """
    centre = blocks.points.mean(axis=0)
    arms = blocks.points - centre
    # Radians for each mm that a turn moves the points, so that all six parameters weigh alike.
    units = np.r_[np.ones(3), 1 / np.sqrt((arms**2).sum(axis=1).mean() - (arms**2).mean(axis=0))]

    def cost(scaled: Array) -> tuple[float, Array]:
        pose = start @ rigid(scaled * units, centre)
        read = sample(moving, blocks.points, through=pose, extend=True)
        matches, by_value = blocks.explained(read[:, 0].astype(float))
        pulls = by_value[:, None] * read[:, 1:]
        moments = arms.T @ pulls @ pose[:3, :3]
        force = pulls.sum(axis=0) @ start[:3, :3]
        torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
        return -float(matches @ blocks.weights), -np.r_[force, torque] * units

    last = np.zeros(6)

    def stop_when_still(scaled: Array) -> None:
        if np.abs(scaled - last).max() < 0.02:
            raise StopIteration
        last[:] = scaled

    found = optimize.minimize(
        cost,
        np.zeros(6),
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_still,
        options={"maxfun": 30, "maxls": 5, "gtol": 0, "ftol": 1e-7},
    )
    return start @ rigid(found.x * units, centre)


def register_locally(fixed: Image, moving: Image, mask: Image, starts: list[Affine]) -> Affine:
    """The rigid map from the points of `fixed`, in and around `mask`, to those of `moving`.

    The best of the `starts` is chosen at the coarser of two scales.
    """
    region, bright = dilate(mask, 4.0), np.percentile(fixed.data[mask.data], 90)
    for blur, block_mm, count in _SCALES:
        points, slopes = scatter(region, count), with_slopes(smooth(moving, blur))
        values = np.minimum(sample(smooth(fixed, blur), points) / bright, 1.2)
        maps, found = np.c_[values, values**2], []
        for start in starts:
            seen = moving.grid.contains(apply_affine(start, points))
            if blocks := Blocks.of(points[seen], maps[seen], block_mm, freedom=1.0, ramps=True):
                pose = fit_rigid(blocks, slopes, start)
                found.append((blocks.match(slopes, pose) * seen.mean(), pose))
        if not found:
            raise DataError("does not overlap its field map", "Check that both show one head.")
        starts = [max(found, key=lambda pair: pair[0])[1]]
    return starts[0]


def distance_mm(first: Affine, second: Affine, points: Points) -> float:
    """How far apart two poses put `points`, on average."""
    apart = apply_affine(first, points) - apply_affine(second, points)
    return float(np.linalg.norm(apart, axis=1).mean())
