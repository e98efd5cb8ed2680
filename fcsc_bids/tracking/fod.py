"""Probabilistic tracking on the fibre orientation density, within the white matter."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fcsc_bids.arrays import Mask
from fcsc_bids.diffusion.harmonics import LEAST_AMPLITUDE, basis, degree_of
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.geometry.transforms import translation
from fcsc_bids.threads import chunks
from fcsc_bids.tracking.factid import TrackingSettings
from fcsc_bids.tracking.fod_kernel import FLUID, trace
from fcsc_bids.tracking.paths import (
    BATCH_SEEDS,
    MAXIMUM_LENGTH_MM,
    Paths,
    Tracking,
    random_seeds,
    voxel_numbers,
)

_AXES = 320
_LEVELS_PER_UNIT = 100  # amplitudes are held as bytes, so that the table stays in the cache
_BORDER = 2


def fod_probabilistic(
    fod: Image,
    white_matter: Image,
    settings: TrackingSettings,
    *,
    fluid: Mask | None = None,
    seed_region: Mask | None = None,
    seed: int = 0,
) -> Tracking:
    """Steps of half a voxel, each turning by up to half the settings' angle for a whole voxel.

    A streamline stops where it leaves `white_matter`, and is thrown away if that is into `fluid`.
    """
    domain = white_matter.like(white_matter.data & (fod.data[..., 0] > 0))
    numbers, voxels = voxel_numbers(domain), np.argwhere(domain.data)
    if fluid is not None:
        numbers[fluid & ~domain.data] = FLUID
    numbers = np.pad(numbers, _BORDER, constant_values=-1)
    affine = domain.affine @ translation(np.full(3, -_BORDER))
    axes = hemisphere(_AXES)
    to_amplitudes = _LEVELS_PER_UNIT * basis(axes, degree_of(fod.data.shape[3])).T.astype(
        np.float32
    )
    coefficients, table = fod.data[domain.data], np.empty((len(voxels), _AXES), dtype=np.uint8)
    for part in chunks(len(voxels), 8192):
        table[part] = np.clip(coefficients[part] @ to_amplitudes + 0.5, 0, 255)
    directions, step = np.r_[axes, -axes], float(domain.grid.spacing.min() / 2)
    moves = step * directions @ np.linalg.inv(affine[:3, :3]).T
    within = max(3, round(_AXES * (1 - np.cos(np.radians(settings.maximum_angle_deg / 2)))))
    cones = np.ascontiguousarray(np.argsort(-directions @ directions.T)[:, :within], dtype=np.int32)
    fewest, most = int(np.ceil(settings.minimum_length_mm / step)), int(MAXIMUM_LENGTH_MM / step)
    limits = (LEAST_AMPLITUDE * _LEVELS_PER_UNIT, step, fewest, most)
    starts = voxels if seed_region is None else voxels[seed_region[domain.data]]

    def job(iteration: int, part: slice, keep_points: bool) -> Iterator[Paths]:
        random = np.random.default_rng([seed, 6, iteration, part.start])
        seeds = random_seeds(starts[part] + _BORDER, settings.seeds_per_voxel, random)
        yield Paths(
            *trace(numbers, table, moves, cones, affine, seeds, random, limits, keep_points)
        )

    parts = chunks(len(starts), max(1, BATCH_SEEDS // settings.seeds_per_voxel))
    jobs = [partial(job, n, part) for n in range(settings.iterations) for part in parts]
    launched = settings.iterations * settings.seeds_per_voxel
    return Tracking(domain, np.ones(len(voxels), dtype=bool), launched, jobs)
