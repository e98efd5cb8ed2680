"""Nuisance signals of a BOLD run, under fMRIPrep's column names."""

import numpy as np
import pandas as pd
from scipy import linalg

from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import sample, smooth
from fcsc_bids.geometry.transforms import framewise_displacement
from fcsc_bids.resources.templates import template_tissues

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
COMPONENTS = 5


def cosine_basis(volumes: int, repetition_time: float, cutoff_hz: float) -> Array:
    """(volumes, k) discrete cosines slower than `cutoff_hz`, without the constant."""
    orders = np.arange(1, min(int(2 * volumes * repetition_time * cutoff_hz), volumes - 1) + 1)
    return np.sqrt(2 / volumes) * np.cos(
        np.pi / volumes * np.outer(np.arange(volumes) + 0.5, orders)
    )


def nuisance_masks(anatomy: Anatomy, mask: Image) -> dict[str, Mask]:
    """Among the voxels of `mask`: deep white matter, and the fluid that is purest.

    Both keep well away from grey matter, whose signal must not be regressed out with them.
    """
    points = mask.support()
    in_template = anatomy.normalization.subject_to_template(points)
    deep = sample(smooth(template_tissues(2.0).volume(2), 8.0), in_template) > 0.25
    masks = {}
    for name, tissue, allowed, least in (
        ("white_matter", "WM", True, 50),
        ("csf", "CSF", deep, 10),
    ):
        purity = sample(smooth(anatomy.tissue(tissue), 0.6 * mask.grid.spacing.mean()), points)
        purity = purity * allowed
        floor = np.sort(purity)[-min(least, len(purity))]
        masks[name] = (purity >= min(0.95, floor)) & (purity > 0.5)
    return masks


def _components(series: Array, drifts: Array, skip: int) -> Array:
    """The strongest principal time courses of (voxels, volumes), after high-pass filtering."""
    steady = series[:, skip:].T.astype(float)
    steady -= steady.mean(axis=0)
    steady -= drifts[skip:] @ (drifts[skip:].T @ steady)
    steady /= np.maximum(steady.std(axis=0), 1e-9)
    courses = linalg.svd(steady, full_matrices=False)[0][:, :COMPONENTS]
    return np.pad(courses * np.sign(courses.T @ steady.mean(axis=1)), ((skip, 0), (0, 0)))


def _dvars(series: Array) -> tuple[Array, Array]:
    """DVARS at a median of 1000, and as a multiple of what a still head would give."""
    some = series[:: max(1, len(series) // 20_000)]
    some = some * (1000 / np.median(some))
    changes = np.diff(some, axis=1)
    dvars = np.sqrt((changes**2).mean(axis=0))
    low, high = np.percentile(changes, [25, 75], axis=1)
    expected = np.sqrt((((high - low) / 1.349) ** 2).mean())
    return np.r_[np.nan, dvars], np.r_[np.nan, dvars / max(expected, 1e-9)]


def confounds_table(
    series: Array, masks: dict[str, Mask], motion: Array, *, repetition_time: float, skip: int
) -> pd.DataFrame:
    """One row a volume. `series` is (brain voxels, volumes); `skip` volumes are not steady."""
    volumes = series.shape[1]
    signals = {"global_signal": series.mean(axis=0, dtype=float)}
    signals |= {k: series[m].mean(axis=0, dtype=float) for k, m in masks.items() if m.any()}
    signals |= dict(zip(MOTION, motion.T, strict=True))
    columns: dict[str, Array] = {}
    for name, signal in signals.items():
        change = np.r_[np.nan, np.diff(signal)]
        terms = (signal, change, signal**2, change**2)
        columns |= {name + ending: term for ending, term in zip(EXPANSIONS, terms, strict=True)}
    columns["framewise_displacement"] = framewise_displacement(motion)
    columns["dvars"], columns["std_dvars"] = _dvars(series)
    drifts = np.pad(cosine_basis(volumes - skip, repetition_time, 1 / 128), ((skip, 0), (0, 0)))
    columns |= {f"cosine{n:02d}": drift for n, drift in enumerate(drifts.T)}
    sources = {
        "a": masks["white_matter"] | masks["csf"],
        "w": masks["white_matter"],
        "c": masks["csf"],
    }
    for letter, voxels in sources.items():
        if voxels.any():
            chosen = np.flatnonzero(voxels)[:: max(1, int(voxels.sum()) // 2000)]
            courses = _components(series[chosen], drifts, skip).T
            columns |= {f"{letter}_comp_cor_{n:02d}": course for n, course in enumerate(courses)}
    for index in range(skip):
        columns[f"non_steady_state_outlier{index:02d}"] = (np.arange(volumes) == index).astype(int)
    return pd.DataFrame(columns)
