"""Jackknife uncertainty of FA and of the first eigenvector (Taylor and Saad 2013)."""

from dataclasses import dataclass, replace

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.tensor import TensorFit, design_matrix, determines_tensor, log_signal
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.series import MaskedSeries
from fcsc_bids.settings import Setting
from fcsc_bids.threads import chunks, inlined, kernel, thread_map

RESAMPLES = Setting(200, 2, 10_000, help="jackknife resamples for the tensor's uncertainty")
RESAMPLES_OR_NONE = replace(RESAMPLES, or_zero=True, help=f"{RESAMPLES.help}; 0 leaves it out")
KEPT_SHARE = 0.7
_MOST_LOG_NOISE = 0.64  # the SD of the logarithm of a magnitude that is all noise
FLOORS = np.array([np.radians(3.0), np.radians(3.0), 0.015], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Three volumes each: e1 towards e2 and towards e3, in radians for small turns, then FA."""

    sd: Image
    bias: Image


@inlined
def _fa_and_axis(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float, float]:
    """FA and the unit first eigenvector of a tensor, in closed form."""
    mean = (np.float64(xx) + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    xy, xz, yz = np.float64(xy), np.float64(xz), np.float64(yz)
    spread = a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz) + 1e-30
    fa = min(np.sqrt(1.5 * spread / (spread + 3 * mean * mean)), 1.0)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    # The largest root of t^3 - 3t = r lies in [1, 2]; Newton's method is quicker than cosines.
    scale = np.sqrt(spread / 6)
    r = min(max(determinant / (scale * scale * scale), -2.0), 2.0)
    t = 1 + 0.5 * np.sqrt(r + 2)
    t -= (t * t * t - 3 * t - r) / (3 * t * t - 3 + 1e-12)
    t -= (t * t * t - 3 * t - r) / (3 * t * t - 3 + 1e-12)  # a loop would not be vectorised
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
def _departures(tensors: Array, frames: Array, fa: Array) -> Array:
    """(3, voxels, resamples): how far each of (voxels, 6, resamples) lies from the full fit."""
    found = np.empty((3, len(tensors), tensors.shape[2]), dtype=np.float32)
    own = np.empty((3, tensors.shape[2]))
    for v in range(len(tensors)):
        (x1, x2, x3), (y1, y2, y3), (z1, z2, z3) = frames[v]
        d, whole = tensors[v], fa[v]
        for n in range(tensors.shape[2]):
            anisotropy, x, y, z = _fa_and_axis(d[0, n], d[1, n], d[2, n], d[3, n], d[4, n], d[5, n])
            sign = 1.0 if x * x1 + y * y1 + z * z1 >= 0 else -1.0
            own[0, n] = sign * (x * x2 + y * y2 + z * z2)
            own[1, n] = sign * (x * x3 + y * y3 + z * z3)
            own[2, n] = anisotropy - whole
        for row in range(3):
            for n in range(tensors.shape[2]):
                found[row, v, n] = own[row, n]
    return found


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
    noise: Image | None = None,
    resamples: int = RESAMPLES.default,
    seed: int = 0,
    threads: int = 1,
) -> Uncertainty:
    """Refit to 70% of the directions and every b=0 volume, `resamples` times.

    All voxels share the subsets, so that the refits are one matrix product.

    Denoising leaves much of the error in the fit, but removes the scatter that reveals it. So give
    the SD of the `noise` that it found: each refit then has fresh noise of that size put back.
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
    solver = np.stack(solvers, axis=1).reshape(6 * resamples, -1).T.astype(np.float32)
    signal, fa = MaskedSeries(series, fit.mask), fit.fa

    if noise is not None:
        # Less the fit to all volumes, so that only leaving some out makes a difference.
        whole = np.repeat(np.linalg.pinv(design_matrix(gradients))[:6], resamples, axis=0).T
        draws = np.random.default_rng([seed, 8]).standard_normal((len(solver), resamples))
        noise_solver = ((solver - whole) * np.tile(draws, 6)).astype(np.float32)
        sigma = noise.data[fit.mask.data].astype(np.float32)[:, None]

    def measure(part: slice) -> Array:
        logs = log_signal(signal[part])
        centred = logs - logs.mean(axis=1, keepdims=True)  # spares float32's digits
        tensors = centred @ solver
        if noise is not None:
            tensors += np.minimum(sigma[part] * np.exp(-logs), _MOST_LOG_NOISE) @ noise_solver
        tensors = tensors.reshape(-1, 6, resamples)
        found = _departures(tensors, np.ascontiguousarray(fit.eigenvectors[part]), fa[part])
        return np.stack([found.mean(axis=2).T, found.std(axis=2, ddof=1).T])

    parts = chunks(len(signal), max(16, 100_000 // resamples))
    bias, sd = np.concatenate(thread_map(measure, parts, threads), axis=1)
    return Uncertainty(unmask(sd, fit.mask), unmask(bias, fit.mask))
