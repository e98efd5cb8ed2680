"""Deterministic and probabilistic FACTID (Taylor and Saad 2013)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.diffusion.uncertainty import FLOORS
from fcsc_bids.geometry.image import Image
from fcsc_bids.settings import Setting
from fcsc_bids.threads import chunks, kernel
from fcsc_bids.tracking.factid_kernel import trace
from fcsc_bids.tracking.paths import BATCH_SEEDS, MAXIMUM_LENGTH_MM, Paths, Tracking, voxel_numbers
from fcsc_bids.tracking.random_bits import next_bits, stream_key

MINIMUM_FA = Setting(0.2, 0, 1, metavar="FA", help="streamlines stop under this FA")
MAXIMUM_ANGLE = Setting(
    60.0, 1, 90, metavar="DEGREES", help="streamlines stop at a sharper turn between voxels"
)
MINIMUM_LENGTH = Setting(20.0, 0, 250, metavar="MM", help="shorter streamlines are dropped")
ITERATIONS = Setting(50, 1, 100_000, help="rounds of probabilistic tracking")
ROI_ITERATIONS = replace(ITERATIONS, default=100)  # for the tool and the API, which track few ROIs
SEEDS_PER_VOXEL = Setting(5, 1, 1000, help="random seeds in each voxel, in each round")
MINIMUM_FRACTION = Setting(
    0.05,
    0,
    1000,
    metavar="F",
    help="a voxel is part of a pair's probabilistic tract when over F x iterations x seeds of its "
    "streamlines cross it",
)


@dataclass(frozen=True)
class TrackingSettings:
    """Where streamlines stop, and how many are launched."""

    minimum_fa: float = MINIMUM_FA.default
    maximum_angle_deg: float = MAXIMUM_ANGLE.default
    minimum_length_mm: float = MINIMUM_LENGTH.default
    iterations: int = ITERATIONS.default  # probabilistic only
    seeds_per_voxel: int = SEEDS_PER_VOXEL.default  # in each iteration; probabilistic only


def _paths(
    domain: Image,
    numbers: Array,
    directions: Array,
    seeds: Array,
    picks: Array,
    settings: TrackingSettings,
    keep_points: bool,
) -> Paths:
    cosine = max(float(np.cos(np.radians(settings.maximum_angle_deg))), 1e-6)
    lengths = (float(settings.minimum_length_mm), MAXIMUM_LENGTH_MM)
    affine = np.ascontiguousarray(domain.affine, dtype=float)
    return trace(numbers, directions, affine, seeds, picks, cosine, lengths, keep_points)


def deterministic(
    peaks: Image, white_matter: Image, settings: TrackingSettings, *, seeds_per_axis: int = 2
) -> Tracking:
    """Seed a regular lattice in every white-matter voxel.

    `peaks` holds one or more world RAS vectors a voxel, end to end along its fourth axis. Where
    there are several, a voxel's seeds are shared among them in proportion to their lengths.
    """
    domain = white_matter.like(white_matter.data & peaks.data.any(axis=3))
    numbers, voxels = voxel_numbers(domain), np.argwhere(domain.data)
    vectors = peaks.data[domain.data].reshape(len(voxels), peaks.data.shape[3] // 3, 3)
    sizes = np.linalg.norm(vectors, axis=2)
    directions = np.ascontiguousarray(vectors / np.maximum(sizes, 1e-30)[..., None], np.float32)
    shares = np.cumsum(sizes, axis=1) / sizes.sum(axis=1, keepdims=True)
    ticks = (np.arange(seeds_per_axis) + 0.5) / seeds_per_axis - 0.5
    lattice = np.array(list(product(ticks, repeat=3)))
    turns = (np.arange(len(lattice)) + 0.5) / len(lattice)

    def job(part: slice, keep_points: bool) -> Iterator[Paths]:
        seeds = (voxels[part, None] + lattice).reshape(-1, 3)
        picks = (shares[part, None, :] < turns[:, None]).sum(axis=2).ravel()
        yield _paths(domain, numbers, directions, seeds, picks, settings, keep_points)

    parts = chunks(len(voxels), max(1, BATCH_SEEDS // len(lattice)))
    everywhere = np.ones(len(voxels), dtype=bool)
    return Tracking(domain, everywhere, len(lattice), [partial(job, part) for part in parts])


@kernel
def _perturb(frames: Array, spread: Array, noise: Array, margin: Array) -> Array:
    """(voxels, 1, 3) directions for one iteration; zero where FA has fallen to the threshold."""
    directions = np.zeros((len(frames), 1, 3), dtype=np.float32)
    for v in range(len(frames)):
        if margin[v] + spread[v, 2] * noise[v, 2] <= 0:
            continue
        second, third = spread[v, 0] * noise[v, 0], spread[v, 1] * noise[v, 1]
        scale = 1 / np.sqrt(1 + second * second + third * third)
        for a in range(3):
            tilted = frames[v, 0, a] + second * frames[v, 1, a] + third * frames[v, 2, a]
            directions[v, 0, a] = scale * tilted
    return directions


@kernel
def _random_seeds(voxels: Array, chosen: Array, count: int, key: np.uint64) -> Array:
    """Draw `count` points in each `chosen` voxel, whatever other voxels are chosen."""
    seeds = np.empty((len(chosen) * count, 3))
    for n in range(len(seeds)):
        voxel = chosen[n // count]
        _, bits = next_bits(key + np.uint64(voxel * count + n % count))
        for a in range(3):
            seeds[n, a] = voxels[voxel, a] + ((bits >> 20 * a & 0xFFFFF) / 2**20 - 0.5) * 0.999
    return seeds


def probabilistic(
    tensor: dict[str, Image],
    uncertainty: Image,
    settings: TrackingSettings,
    *,
    white_matter: Image | None = None,
    seed_region: Mask | None = None,
    seed: int = 0,
) -> Tracking:
    """In each iteration, perturb FA and e1 in every voxel and track from random seeds.

    `tensor` holds `fa`, `e1` and `e2`, and `uncertainty` the jackknife's SDs. A `white_matter`
    mask replaces the FA rule. `seed_region` spares the seeds that a result does not depend on.
    """
    fa = tensor["fa"]
    spread = np.maximum(uncertainty.data, FLOORS)
    margin = fa.data - settings.minimum_fa
    if white_matter is not None:
        margin = np.where(white_matter.data, np.inf, -np.inf)
    domain = fa.like(tensor["e1"].data.any(axis=3) & (margin + 4 * spread[..., 2] > 0))
    numbers, voxels = voxel_numbers(domain), np.ascontiguousarray(np.argwhere(domain.data))
    e1, e2 = tensor["e1"].data[domain.data], tensor["e2"].data[domain.data]
    frames = np.stack([e1, e2, np.cross(e1, e2)], axis=1).astype(np.float32)
    spread, margin = spread[domain.data].astype(np.float32), margin[domain.data].astype(np.float32)
    wanted = np.ones(len(voxels), dtype=bool) if seed_region is None else seed_region[domain.data]

    def job(iteration: int, keep_points: bool) -> Iterator[Paths]:
        random = np.random.default_rng([seed, 2, iteration])
        noise = random.standard_normal(spread.shape, dtype=np.float32)
        directions = _perturb(frames, spread, noise, margin)
        starts = np.flatnonzero(wanted & directions.any(axis=(1, 2)))
        key = stream_key(seed, 9, iteration)
        for part in chunks(len(starts), max(1, 2 * BATCH_SEEDS // settings.seeds_per_voxel)):
            seeds = _random_seeds(voxels, starts[part], settings.seeds_per_voxel, key)
            picks = np.zeros(len(seeds), dtype=int)
            yield _paths(domain, numbers, directions, seeds, picks, settings, keep_points)

    launched = settings.iterations * settings.seeds_per_voxel
    return Tracking(
        domain, margin > 0, launched, [partial(job, n) for n in range(settings.iterations)]
    )
