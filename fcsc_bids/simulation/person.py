"""One simulated person: the phantom, deformed and placed in the scanner."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry.image import Grid, Image, apply_affine, grid_around
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.geometry.transforms import Warp, invert_points, map_points, rigid
from fcsc_bids.simulation.phantom import SPACING, make_phantom
from fcsc_bids.simulation.plan import CohortPlan


def smooth_noise(
    random: np.random.Generator, grid: Grid, sigma_mm: float, channels: int = 1
) -> Image:
    """(x, y, z, channels) noise of unit variance, on a coarse grid of its own around `grid`."""
    coarse = grid_around(grid.corners(), sigma_mm / 2, margin=sigma_mm)
    noise = random.standard_normal((*coarse.shape, channels), dtype=np.float32)
    noise = ndimage.gaussian_filter(noise, (2, 2, 2, 0), mode="wrap")
    return Image((noise - noise.mean(axis=(0, 1, 2))) / noise.std(axis=(0, 1, 2)), coarse.affine)


@dataclass(frozen=True, eq=False)
class Person:
    """Anatomy in the world space of the T1w, and its true relation to the template."""

    fractions: Image
    regions: Image
    to_linear: Affine  # `deformation` then takes these points to the template
    deformation: Warp
    rois: Points  # in the template
    calibres: Array  # of the plan's bundles: their cross-sections over the usual

    @property
    def centre(self) -> Array:
        """The middle of the brain."""
        return self.from_template(np.array([[0.0, -18.0, 8.0]]))[0]

    def to_template(self, points: Points) -> Points:
        """Map (n, 3) points from the person's space to the template, in RAS mm."""
        return map_points(points, self.to_linear, self.deformation)

    def from_template(self, points: Points) -> Points:
        """Map (n, 3) points from the template to the person's space, in RAS mm."""
        return apply_affine(np.linalg.inv(self.to_linear), invert_points(self.deformation, points))


def make_person(plan: CohortPlan, random: np.random.Generator) -> Person:
    """Give the phantom another size, shape and pose, and move each ROI along the surface."""
    phantom = make_phantom()
    pose = rigid(
        np.r_[random.uniform(-12, 12, 3), np.radians(random.uniform(-8, 8, 3))], np.zeros(3)
    )
    placed = pose @ np.diag([*random.uniform(0.86, 0.96, 3), 1])
    bumps = smooth_noise(random, phantom.fractions.grid, 14.0, 3)
    deformation = Warp(bumps.like(1.8 * bumps.data))
    head = phantom.fractions.like(phantom.fractions.data.max(axis=3)).support()[::50]
    grid = grid_around(apply_affine(placed, head), SPACING, margin=6.0)
    to_linear = np.linalg.inv(placed)
    return Person(
        resample(phantom.fractions, grid, to_linear, deformation),
        resample(phantom.regions, grid, to_linear, deformation, order=0),
        to_linear,
        deformation,
        np.array([random.choice(site.alternatives) for site in plan.sites]),
        random.lognormal(0.0, 0.35, len(plan.bundles)),
    )
