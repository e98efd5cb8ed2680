"""Jackknife uncertainty of FA and of the first eigenvector (Taylor and Saad 2013)."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.tensor import TensorFit, design_matrix, determines_tensor, log_signal
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.threads import chunks, inlined, kernel, thread_map

KEPT_SHARE = 0.7
FLOORS = np.array([np.radians(3.0), np.radians(3.0), 0.015], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Three volumes each: e1 towards e2 and towards e3, in radians for small turns, then FA."""

    sd: Image
    bias: Image


@inlined
def _fa_and_axis(d: Array) -> tuple[float, float, float, float]:
    """FA and the unit first eigenvector of (xx, yy, zz, xy, xz, yz), in closed form."""
    mean = (float(d[0]) + d[1] + d[2]) / 3
    a = d[0] - mean
    b = d[1] - mean
    c = d[2] - mean
    xy = float(d[3])
    xz = float(d[4])
    yz = float(d[5])
    spread = a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz) + 1e-30
    fa = min(np.sqrt(1.5 * spread / (spread + 3 * mean * mean)), 1.0)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    # The largest root of t^3 - 3t = r lies in [1, 2]; Newton's method is quicker than cosines.
    scale = np.sqrt(spread / 6)
    r = min(max(determinant / scale**3, -2.0), 2.0)
    t = 1 + 0.5 * np.sqrt(r + 2)
    for _ in range(2):
        t -= (t * t * t - 3 * t - r) / (3 * t * t - 3 + 1e-12)
    a, b, c = a - t * scale, b - t * scale, c - t * scale
    x, y, z = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy  # diagonal of the adjugate
    if x >= y and x >= z:
        y, z = xz * yz - xy * c, xy * yz - xz * b
    elif y >= z:
        x, z = xz * yz - xy * c, xy * xz - yz * a
    else:
        x, y = xy * yz - xz * b, xy * xz - yz * a
    inverse = 1 / np.sqrt(x * x + y * y + z * z + 1e-200)
    return fa, x * inverse, y * inverse, z * inverse


@kernel
def _deviations(tensors: Array, frames: Array, fa: Array) -> Array:
    """(voxels, 2, 3) means and mean squares of the resamples' departures from the full fit."""
    moments = np.zeros((len(tensors), 2, 3))
    for v in range(len(tensors)):
        e = frames[v]
        for resample in range(tensors.shape[1]):
            anisotropy, x, y, z = _fa_and_axis(tensors[v, resample])
            sign = 1.0 if x * e[0, 0] + y * e[1, 0] + z * e[2, 0] >= 0 else -1.0
            departures = (
                sign * (x * e[0, 1] + y * e[1, 1] + z * e[2, 1]),
                sign * (x * e[0, 2] + y * e[1, 2] + z * e[2, 2]),
                anisotropy - fa[v],
            )
            for n in range(3):
                moments[v, 0, n] += departures[n]
                moments[v, 1, n] += departures[n] ** 2
    return moments / tensors.shape[1]


def _subset_solvers(gradients: Gradients, resamples: int, seed: int) -> list[Array]:
    """(6, volumes) least-squares solvers for random subsets; none if too few determine a tensor."""
    random = np.random.default_rng([seed, 1])
    design = design_matrix(gradients)
    weighted = np.flatnonzero(~gradients.is_b0)
    size = int(KEPT_SHARE * len(weighted))
    solvers: list[Array] = []
    for _ in range(10 * resamples if size >= 7 and resamples > 1 else 0):
        kept = gradients.is_b0.copy()
        kept[random.choice(weighted, size, replace=False)] = True
        if determines_tensor(gradients[kept]):
            solvers.append(np.linalg.pinv(design * kept[:, None])[:6])
        if len(solvers) == resamples:
            return solvers
    return []


def jackknife(
    series: Image,
    gradients: Gradients,
    fit: TensorFit,
    *,
    resamples: int = 200,
    seed: int = 0,
    threads: int = 1,
) -> Uncertainty:
    """Refit to 70% of the directions and every b=0 volume, `resamples` times.

    All voxels share the subsets, so that the refits are one matrix product.
    """
    solvers = _subset_solvers(gradients, resamples, seed)
    if not solvers:
        floors = np.tile(FLOORS, (len(fit.eigenvalues), 1))
        note(
            "warning",
            f"With {np.sum(~gradients.is_b0)} weighted volumes, too few can be left out for a "
            "jackknife.",
            "Every voxel was given the least uncertainty: 3 degrees, and 0.015 in FA.",
        )
        return Uncertainty(unmask(floors, fit.mask), unmask(0 * floors, fit.mask))
    solver = np.concatenate(solvers).T.astype(np.float32)
    logs, fa = log_signal(series, fit.mask), fit.fa

    def measure(part: slice) -> Array:
        centred = logs[part] - logs[part].mean(axis=1, keepdims=True)  # spares float32's digits
        tensors = (centred @ solver).reshape(-1, resamples, 6)
        return _deviations(tensors, np.ascontiguousarray(fit.eigenvectors[part]), fa[part])

    parts = chunks(len(logs), max(16, 100_000 // resamples))
    mean, square = np.concatenate(thread_map(measure, parts, threads)).transpose(1, 0, 2)
    sd = np.sqrt(np.maximum(square - mean**2, 0) * resamples / max(resamples - 1, 1))
    return Uncertainty(
        unmask(sd.astype(np.float32), fit.mask), unmask(mean.astype(np.float32), fit.mask)
    )
