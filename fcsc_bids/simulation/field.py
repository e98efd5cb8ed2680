"""The B0 field of a simulated head, the distortion that it causes, and scans that measure it."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry.image import Grid, Image, apply_affine, grid_around
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.simulation.person import Person
from fcsc_bids.simulation.scanner import blurred_for, head_motion, magnitude, shading

READOUT_TIME = 0.03
ECHO_TIMES = (0.00492, 0.00738)
PHASE_STEPS = 4096  # to pi, as Siemens stores phase
# Over the sinuses and the two ears, in the template; and the peak of each, in Hz.
_SOURCES = np.array([[0.0, 40, -15], [55, -15, -25], [-55, -15, -25]])
_PEAKS_HZ = np.array([75.0, -45, -45])
_WIDTH_MM = 22.0


def make_field(person: Person, random: np.random.Generator) -> Image:
    """Off-resonance in Hz, in the person's space. It moves with the head."""
    grid = grid_around(person.fractions.grid.corners(), 4.0)
    squares = ((grid.points()[:, None] - person.from_template(_SOURCES)) ** 2).sum(axis=2)
    hz = np.exp(-squares / (2 * _WIDTH_MM**2)) @ (_PEAKS_HZ * random.uniform(0.8, 1.2, 3))
    return Image(hz.reshape(grid.shape).astype(np.float32), grid.affine)


@dataclass(frozen=True, eq=False)
class EpiWarp:
    """Maps over a distorted image: the field in Hz that moved signal there, and its pile-up."""

    maps: Image
    mm_per_hz: Array

    @classmethod
    def of(cls, field: Image, grid: Grid, polarity: int) -> "EpiWarp":
        """Phase is encoded along the second axis of `grid`, upwards for a `polarity` of 1."""
        step, places = polarity * READOUT_TIME * grid.affine[:3, 1], field.grid.points()
        hz = np.zeros(len(places))
        for _ in range(10):
            hz = sample(field, places - np.outer(hz, step))
        ahead, behind = (sample(field, places - np.outer(hz + d, step)) for d in (-5, 5))
        maps = np.c_[hz, 1 / (1 + (ahead - behind) / 10)].reshape(*field.grid.shape, 2)
        return cls(field.like(maps.astype(np.float32)), step)


def signal_origins(
    points: Points, move: Affine, warp: EpiWarp | None
) -> tuple[Points, Array | float]:
    """The (n, 3) places in the person whose signal appears at scanner `points`, and its gain."""
    places = apply_affine(np.linalg.inv(move), points)
    if warp is None:
        return places, 1.0
    hz, gain = sample(warp.maps, places, extend=True).T
    return places - np.outer(hz, np.linalg.solve(move[:3, :3], warp.mm_per_hz)), gain


def _scan_once(
    person: Person, scene: Image, grid: Grid, move: Affine, warp: EpiWarp | None, seed: int
) -> Array:
    points = grid.points()
    places, gain = signal_origins(points, move, warp)
    receive = shading(grid, points, np.random.default_rng(seed))
    return receive * gain * sample(scene, places)


def simulate_spin_echoes(
    person: Person,
    field: Image,
    unweighted: Image,
    grid: Grid,
    polarities: tuple[int, ...],
    random: np.random.Generator,
) -> list[Image]:
    """One volume of the `unweighted` (b=0) scene for each polarity, in a new head position."""
    move, coil = head_motion(person, 1, random, jumps=0)[0], int(random.integers(2**32))
    scene = blurred_for(unweighted, float(grid.spacing.mean()))
    volumes = (
        _scan_once(person, scene, grid, move, EpiWarp.of(field, grid, polarity), coil)
        for polarity in polarities
    )
    return [Image(magnitude(v, 20.0, random).reshape(grid.shape), grid.affine) for v in volumes]


def simulate_phase_difference(
    person: Person, field: Image, grid: Grid, random: np.random.Generator
) -> tuple[Image, Image]:
    """A gradient-echo field map, which is undistorted: wrapped phase, and magnitude."""
    move, coil = head_motion(person, 1, random, jumps=0)[0], int(random.integers(2**32))
    density = person.fractions.data @ np.array([600, 800, 760, 60, 500], dtype=np.float32)
    scene = blurred_for(person.fractions.like(density), float(grid.spacing.mean()))
    signal = _scan_once(person, scene, grid, move, None, coil)
    hz = sample(field, grid.points(), through=np.linalg.inv(move))
    first, second = (
        signal * np.exp(2j * np.pi * hz * seconds) + [12, 12j] @ random.normal(size=(2, len(hz)))
        for seconds in ECHO_TIMES
    )
    phase = np.floor(np.angle(second * first.conj()) / np.pi * PHASE_STEPS)
    phase_image, magnitude_image = (
        Image(values.astype(np.int16).reshape(grid.shape), grid.affine)
        for values in (phase, np.abs(first))
    )
    return phase_image, magnitude_image
