"""Spatial ICA, and the matching of maps to reference maps."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import dice
from fcsc_bids.settings import Setting
from fcsc_bids.threads import chunks

_ITERATIONS = 500

ICA_COMPONENTS = Setting(20, 2, 200, help="independent components")


def _principal_courses(series: Array, signal: Array | None) -> tuple[Array, Array]:
    """Scale each row, in place, by its SD outside the `signal` courses; then decompose."""
    covariance = np.zeros((series.shape[1],) * 2)
    for part in chunks(len(series), 8192):
        rows = series[part]
        rows -= rows.mean(axis=1, keepdims=True)
        noise = rows if signal is None else rows - (rows @ signal) @ signal.T
        rows /= np.maximum(noise.std(axis=1, keepdims=True), 1e-12)
        covariance += rows.T @ rows
    return np.linalg.eigh(covariance)


def spatial_ica(series: Array, components: int, *, seed: int = 0) -> tuple[Array, Array]:
    """(voxels, components) z-maps and (volumes, components) time courses of (voxels, volumes).

    `series` is scaled in place, each voxel by its noise: scaling by the whole SD would flatten the
    very peaks that ICA looks for. A map is centred and scaled by its own background (median
    and MAD), and signed so that its long tail is positive. The strongest component comes first.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    values, vectors = _principal_courses(series, None)
    rank = int((values > 1e-4 * values[-1]).sum())
    if rank < 4 or len(series) < 100:
        raise TooLittleDataError(
            f"has {rank} dimensions in {len(series)} voxels", "ICA needs more."
        )
    if components > rank // 2:
        seen = f"The run has only {rank} dimensions, too few for {components} components."
        components = rank // 2
        note("info", seen, f"ICA looked for {components}.")
    principal = _principal_courses(series, vectors[:, -components:])[1][:, -components:]
    model = FastICA(
        components, max_iter=_ITERATIONS, tol=1e-3, whiten_solver="eigh", random_state=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        reduced = (series @ principal.astype(series.dtype)).astype(float)
        maps = model.fit(reduced[:: max(1, len(reduced) // 30_000)]).transform(reduced)
    if model.n_iter_ >= _ITERATIONS:
        note(
            "info",
            "ICA had not settled after 500 iterations.",
            "Its weaker components may be mixed.",
        )
    signs, courses = np.where(scipy.stats.skew(maps) < 0, -1, 1), principal @ model.mixing_
    maps = (maps - np.median(maps, axis=0)) / scipy.stats.median_abs_deviation(maps, scale="normal")
    order = np.argsort(-np.linalg.norm(courses, axis=0))
    return (maps * signs)[:, order].astype(np.float32), (courses * signs)[:, order]


@dataclass(frozen=True)
class Limits:
    """Values under `floor` count as 0 and values over `ceiling` as it."""

    floor: float = -np.inf
    ceiling: float = np.inf

    def __call__(self, maps: Array) -> Array:
        """Apply both."""
        return np.where(maps < self.floor, 0, np.minimum(maps, self.ceiling))


def match_maps(maps: Array, references: Array) -> pd.DataFrame:
    """Pair the columns of two (voxels, n) arrays one to one, for the highest total similarity.

    Similarity is the correlation of sign(x) x^2; Dice is of the voxels above 0. There is a row
    for each reference that gets a map, and both are numbered from 0.
    """

    def emphasised(values: Array) -> Array:
        signed = values * np.abs(values.astype(float))
        signed -= signed.mean(axis=0)
        return signed / np.maximum(np.linalg.norm(signed, axis=0), 1e-300)

    similarity = emphasised(references).T @ emphasised(maps)
    rows, columns = scipy.optimize.linear_sum_assignment(similarity, maximize=True)
    overlaps = [
        dice(references[:, r] > 0, maps[:, c] > 0) for r, c in zip(rows, columns, strict=True)
    ]
    return pd.DataFrame(
        {
            "reference": rows,
            "map": columns,
            "correlation": similarity[rows, columns],
            "dice": overlaps,
        }
    )
