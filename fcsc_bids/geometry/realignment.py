"""Gauss-Newton alignment of one volume to known values at scattered points.

BOLD volumes are aligned to a reference volume with it, and diffusion volumes to a prediction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Affine, Array, Points
from fcsc_bids.geometry.image import Grid, Image, apply_affine
from fcsc_bids.geometry.local_regression import scatter
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import rigid
from fcsc_bids.threads import kernel, thread_map


@dataclass(frozen=True, eq=False)
class Probes:
    """The points at which volumes are compared, and the family of transforms that is searched."""

    points: Points
    model: Callable[[Array], Affine]  # parameters -> map from reference points to volume points
    velocities: Array  # (parameters, points, 3): how the points move with each parameter

    @classmethod
    def of(cls, points: Points, model: Callable[[Array], Affine], parameters: int) -> "Probes":
        """Linearise `model` about zero."""
        moved = [apply_affine(model(step), points) for step in 1e-5 * np.eye(parameters)]
        return cls(points, model, ((np.array(moved) - points) / 1e-5).astype(np.float32))

    def design(self, target: Array) -> Array:
        """How a `values_and_slopes` target changes with each parameter, its gain and its offset."""
        changes = sum(self.velocities[..., axis] * target[:, 1 + axis] for axis in range(3))
        return np.vstack([changes, target[:, 0], np.ones(len(target))])


def scatter_points(mask: Image, count: int) -> Points:
    """Points in and just around `mask`."""
    return scatter(dilate(mask, 5.0), count)


def values_and_slopes(image: Image, points: Points, to_image: Affine) -> Array:
    """(points, 4): the image, then its derivatives along the axes of the points' own space."""
    step = image.grid.spacing.min() / 2
    offsets = np.r_[np.zeros((1, 3)), step * np.eye(3), -step * np.eye(3)]
    read = sample(image, (points + offsets[:, None]).reshape(-1, 3), through=to_image)
    read = read.reshape(7, -1)
    return np.c_[read[0], ((read[1:4] - read[4:]) / (2 * step)).T]


def interior(grid: Grid, points: Points, to_image: Affine) -> Array:
    """Weights that fade to 0 at the edge of the field of view, where blur has nothing to use."""
    return _fade(apply_affine(np.linalg.inv(grid.affine) @ to_image, points), *grid.shape)


@kernel
def _fade(voxels: Array, rows: int, columns: int, depth: int) -> Array:
    weights = np.empty(len(voxels), dtype=np.float32)
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        weights[n] = min(
            max(min(x, y, z, rows - 1 - x, columns - 1 - y, depth - 1 - z) - 0.5, 0), 1
        )
    return weights


def align(volume: Image, probes: Probes, design: Array, weights: Array, start: Array) -> Array:
    """The parameters at which `volume` is most like a target, whatever its gain and offset.

    `design` is `probes.design` of that target. Outlying points are weighted down (Cauchy).
    """
    parameters, robust = start.copy(), np.ones(len(weights))
    for _ in range(25):
        transform = probes.model(parameters)
        values = sample(volume, probes.points, through=transform)
        weighted = design * (weights * interior(volume.grid, probes.points, transform) * robust)
        normal = weighted @ design.T
        scale = np.sqrt(np.maximum(np.diag(normal), 1e-30))
        fit = np.linalg.lstsq(normal / np.outer(scale, scale), weighted @ values / scale)[0] / scale
        if not fit[-2] > 0:  # a blank volume
            break
        step = fit[:-2] / fit[-2]
        parameters -= step
        residual = values - fit @ design
        robust = 1 / (1 + (residual / (6 * np.median(np.abs(residual[::7])) + 1e-12)) ** 2)
        if np.abs(np.tensordot(step, probes.velocities[:, ::50], 1)).max() < 0.01:
            break
    return parameters


def estimate_motion(
    volumes: Sequence[Image], reference: Image, mask: Image, *, threads: int = 1
) -> Array:
    """(volumes, 6) parameters of `rigid`, about the mask's centre, from reference to volume."""
    centre = mask.support().mean(axis=0)
    levels = []
    for sigma, count in ((5.0, 4_000), (0.6 * reference.grid.spacing.mean(), 30_000)):
        probes = Probes.of(scatter_points(mask, count), lambda p: rigid(p, centre), 6)
        target = values_and_slopes(smooth(reference, sigma), probes.points, np.eye(4))
        seen = interior(reference.grid, probes.points, np.eye(4))
        levels.append((sigma, probes, probes.design(target), seen))

    def follow(index: int) -> Array:
        volume, parameters = volumes[index], np.zeros(6)
        for sigma, probes, design, weights in levels:
            parameters = align(smooth(volume, sigma), probes, design, weights, parameters)
        return parameters

    return np.array(thread_map(follow, range(len(volumes)), threads))
