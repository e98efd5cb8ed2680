"""Simulated diffusion scans: planted bundles that cross, in white matter of the person's own."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from fcsc_bids.arrays import Array, Points
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.motion import eddy_shear
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.resampling import downsample, sample
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.simulation.person import Person, smooth_noise
from fcsc_bids.simulation.plan import CohortPlan
from fcsc_bids.simulation.scanner import (
    Scan,
    blurred_for,
    epi_grid,
    head_motion,
    magnitude,
    shading,
)

SPACING = 2.5
_RADIUS_MM = 4.0
_UNWEIGHTED = np.array([2200, 1150, 800, 20, 250], dtype=np.float32)
_DIFFUSIVITY = np.array([3.0, 0.85, 0.0, 1.0, 1.5], dtype=np.float32) * 1e-3
# Axial and radial, in mm2/s: two bundles, then the white matter around them.
_FIBRES = np.array([[1.7, 0.3], [1.7, 0.3], [1.15, 0.55]], dtype=np.float32) * 1e-3


@dataclass(frozen=True, eq=False)
class Tissue:
    """Compartment fractions, and up to three fibre populations in each white-matter voxel."""

    fractions: Image
    white: Array  # flat indices of the voxels that hold any
    shares: Array  # (voxels, 3), summing to 1
    axes: Array  # (voxels, 3, 3), unit rows

    def signal(self, bvalue: float, direction: Array) -> Image:
        """For a gradient in the person's own frame."""
        decay = np.exp(-bvalue * _DIFFUSIVITY) * [1, 1, 0, 1, 1]
        values = self.fractions.data @ (_UNWEIGHTED * decay).astype(np.float32)
        along = (self.axes @ direction.astype(np.float32)) ** 2
        fibres = np.exp(-bvalue * (_FIBRES[:, 1] + (_FIBRES[:, 0] - _FIBRES[:, 1]) * along))
        amount = _UNWEIGHTED[2] * self.fractions.data.reshape(-1, 5)[self.white, 2]
        values.reshape(-1)[self.white] += amount * (self.shares * fibres).sum(axis=1)
        return self.fractions.like(values)


def person_courses(plan: CohortPlan, person: Person) -> list[Points]:
    """In the person's space: the ROIs' bundles, then the networks'.

    An ROI's bundle moves with it and keeps its shape, which is the premise of ROI optimisation.
    """
    scaled, roots = np.linalg.inv(person.to_linear)[:3, :3], person.from_template(person.rois)
    moved = [
        root + (site.course - site.position) @ scaled.T
        for site, root in zip(plan.sites, roots, strict=True)
    ]
    return moved + [person.from_template(bundle.course) for bundle in plan.bundles]


def make_tissue(plan: CohortPlan, person: Person, random: np.random.Generator) -> Tissue:
    """Lay the bundles as tubes. The fibres around them wander, differently in each person."""
    fractions = downsample(person.fractions, grid_around(person.fractions.grid.corners(), 2.0))
    flat = fractions.data.reshape(-1, 5)
    white = np.flatnonzero(flat[:, 1] + flat[:, 2] > 0.02)
    points = fractions.grid.points()[white]
    finder = KDTree(points)
    shares, axes = np.zeros((len(white), 3), np.float32), np.zeros((len(white), 3, 3), np.float32)
    for course in person_courses(plan, person):
        near = np.unique(
            np.concatenate(finder.query_ball_point(course[::2], _RADIUS_MM + 3))
        ).astype(int)
        gap, place = KDTree(course).query(points[near])
        inside = expit((_RADIUS_MM - gap) / 0.5)
        slot = shares[near, :2].argmin(axis=1)
        wins = inside > shares[near, slot]
        shares[near[wins], slot[wins]] = inside[wins]
        axes[near[wins], slot[wins]] = np.gradient(course, axis=0)[place[wins]]
        # Away from its ends, a bundle pushes aside any grey matter that it grazes.
        middle = (place > 8) & (place < len(course) - 8)
        taken = flat[white[near], 1] * inside * middle
        flat[white[near], 1] -= taken
        flat[white[near], 2] += taken
        # It ends in grey matter, as if in a nucleus, and does not run on into the fibres around it.
        nucleus = white[finder.query_ball_point(course[-1], _RADIUS_MM + 2)]
        flat[nucleus, 1], flat[nucleus, 2] = flat[nucleus, 1] + flat[nucleus, 2], 0
    shares[:, 2] = np.maximum(1 - shares.sum(axis=1), 0)
    axes[:, 2] = sample(smooth_noise(random, fractions.grid, 10.0, 3), points)
    axes /= np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-9)
    return Tissue(fractions, white, shares / shares.sum(axis=1, keepdims=True), axes)


def gradient_scheme(directions: int = 24, bvalue: float = 1000.0) -> Gradients:
    """Directions over the whole sphere in a mixed order, with a b=0 volume first and midway."""
    random = np.random.default_rng(0)
    vectors = random.permutation(hemisphere(directions) * (-1) ** np.arange(directions)[:, None])
    vectors = np.insert(vectors, [0, directions // 2], 0, axis=0)
    return Gradients(np.where(vectors.any(axis=1), bvalue, 0.0), vectors)


def simulate_dwi(
    tissue: Tissue, person: Person, gradients: Gradients, random: np.random.Generator
) -> Scan:
    """A run with motion, which turns the head under the gradients, and with eddy currents."""
    grid = epi_grid(person, SPACING, random)
    points = grid.points()
    field = shading(grid, points, random)
    coupling = 0.01 * random.standard_normal((3, 3))
    moves = head_motion(person, len(gradients.bvalues), random, jumps=4)
    series = np.empty((*grid.shape, len(moves)), dtype=np.int16, order="F")
    for volume, (bvalue, direction) in enumerate(
        zip(gradients.bvalues, gradients.directions, strict=True)
    ):
        scene = blurred_for(tissue.signal(bvalue, moves[volume][:3, :3].T @ direction), SPACING)
        moves[volume] = (
            eddy_shear(coupling @ direction, grid.axes[:, 1], person.centre) @ moves[volume]
        )
        values = field * sample(scene, points, through=np.linalg.inv(moves[volume]))
        series[..., volume] = magnitude(values, 28.0, random).reshape(grid.shape)
    return Scan(Image(series, grid.affine), moves)
