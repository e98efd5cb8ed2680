"""What every simulated scan shares: a field of view, head motion, shading and noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry.image import Grid, Image
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import rigid, translation
from fcsc_bids.simulation.person import Person, smooth_noise

_FIELD_OF_VIEW_MM = np.array([172.0, 208.0, 168.0])


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """A series, and the true map from the person's T1w space to each of its volumes."""

    image: Image
    person_to_volumes: list[Affine]


def epi_grid(person: Person, spacing: float, random: np.random.Generator) -> Grid:
    """Tilted slices over the brain, stored right-to-left or left-to-right as scanners differ."""
    shape = np.ceil(_FIELD_OF_VIEW_MM / spacing).astype(int)
    tilt = rigid(
        np.r_[person.centre, np.radians(random.uniform(-1, 1, 3) * [12, 4, 4])], np.zeros(3)
    )
    steps = np.diag([random.choice([-spacing, spacing]), spacing, spacing, 1])
    affine = tilt @ steps @ translation(-(shape - 1) / 2)
    return Grid(tuple(shape.tolist()), affine.astype(np.float32).astype(float))


def head_motion(
    person: Person, volumes: int, random: np.random.Generator, *, jumps: int
) -> list[Affine]:
    """A new position since the T1w; then drift, tremor, and sudden moves of 2-3 mm and degrees."""
    units = np.r_[np.ones(3), np.full(3, np.radians(1))]
    drift = ndimage.gaussian_filter1d(
        random.standard_normal((volumes, 6)).cumsum(axis=0), 5, axis=0
    )
    track = 0.04 * drift + 0.012 * random.standard_normal((volumes, 6))
    for moment in random.choice(np.arange(2, max(volumes, 2 + jumps)), jumps, replace=False):
        leap = random.uniform(0.8, 1.8, 6) * random.choice([-1, 1], 6)
        # People drift back towards where they were told to lie.
        track[moment:] += leap - 0.5 * track[min(moment, volumes - 1)]
    return [
        rigid(row, person.centre)
        for row in (track + random.uniform(-2, 2, 6) * np.ones((1, 6))) * units
    ]


def blurred_for(scene: Image, spacing: float) -> Image:
    """A scene as voxels of that size see it."""
    return smooth(scene, np.sqrt(max(spacing**2 - scene.grid.spacing.mean() ** 2, 0)) / 2.355)


def shading(grid: Grid, points: Points, random: np.random.Generator) -> Array:
    """A receive field at `points`, which varies by a fifth or so over the head."""
    return np.exp(0.12 * sample(smooth_noise(random, grid, 45.0), points)[:, 0])


def magnitude(signal: Array, noise_sd: float, random: np.random.Generator) -> Array:
    """A magnitude image of `signal` with Rician noise, as 16-bit integers."""
    real, imaginary = noise_sd * random.standard_normal((2, *signal.shape), dtype=np.float32)
    return np.rint(np.hypot(signal + real, imaginary)).astype(np.int16)


def simulate_t1w(person: Person, random: np.random.Generator) -> Image:
    """A shaded, noisy T1-weighted image, on the person's own grid."""
    grid = person.fractions.grid
    signal = person.fractions.data @ np.array([150, 560, 850, 60, 900], dtype=np.float32)
    signal *= shading(grid, grid.points(), random).reshape(grid.shape)
    return Image(magnitude(signal, 18.0, random), grid.affine)
