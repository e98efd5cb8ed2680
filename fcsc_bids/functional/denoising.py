"""Filtering, nuisance regression and censoring as one projection.

Done one after another, each would put back some of what another had removed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.errors import DataError, TooLittleDataError
from fcsc_bids.functional.confounds import COMPONENTS, EXPANSIONS, MOTION, cosine_basis
from fcsc_bids.threads import chunks

MINIMUM_DEGREES_OF_FREEDOM = 15

_TISSUES = ("white_matter", "csf")
_MOTION_24 = tuple(name + ending for name in MOTION for ending in EXPANSIONS)
_COMPCOR = tuple(f"a_comp_cor_{n:02d}" for n in range(COMPONENTS))
STRATEGIES: dict[str, tuple[str, tuple[str, ...]]] = {
    "default": (
        "24 motion terms and the white-matter, CSF and global signals",
        (*_MOTION_24, *_TISSUES, "global_signal"),
    ),
    "no-gsr": ("24 motion terms and the white-matter and CSF signals", (*_MOTION_24, *_TISSUES)),
    "36p": (
        "the motion, white-matter, CSF and global signals with their derivatives and squares",
        (*_MOTION_24, *(s + e for s in (*_TISSUES, "global_signal") for e in EXPANSIONS)),
    ),
    "9p": (
        "6 motion terms and the white-matter, CSF and global signals",
        (*MOTION, *_TISSUES, "global_signal"),
    ),
    "acompcor": (
        "24 motion terms and 5 anatomical components (aCompCor)",
        (*_MOTION_24, *_COMPCOR),
    ),
    "none": ("no nuisance signal", ()),
}


@dataclass(frozen=True)
class DenoisingSettings:
    """A cut-off or threshold of 0 turns it off."""

    strategy: str = "default"
    high_pass_hz: float = 0.008
    low_pass_hz: float = 0.0
    fd_threshold_mm: float = 0.5


@dataclass(frozen=True, eq=False)
class Denoiser:
    """The volumes that are kept, and an orthonormal basis of what is removed from them."""

    kept: Mask
    nuisance: Array  # (kept volumes, rank)

    @property
    def degrees_of_freedom(self) -> int:
        """Kept volumes less removed signals."""
        return int(self.kept.sum()) - self.nuisance.shape[1]

    def __call__(self, series: Array) -> Array:
        """Clean (volumes, n) series. Censored rows come back as NaN, so that time is kept."""
        cleaned = np.full(series.shape, np.nan, dtype=np.result_type(series, np.float32))
        kept = series[self.kept] - series[self.kept].mean(axis=0)
        cleaned[self.kept] = kept - self.nuisance @ (self.nuisance.T @ kept)
        return cleaned

    def clean_in_place(self, voxels: Array) -> None:
        """Clean (voxels, volumes); censored volumes take the new mean, which is 0."""
        for part in chunks(len(voxels), 4096):
            voxels[part] = np.nan_to_num(self(voxels[part].T)).T


def steady_volumes(confounds: pd.DataFrame) -> Mask:
    """The volumes that no `non_steady_state_outlier` column marks."""
    return ~confounds.filter(like="non_steady_state_outlier").to_numpy(dtype=bool).any(axis=1)


def kept_volumes(confounds: pd.DataFrame, fd_threshold_mm: float) -> Mask:
    """The steady volumes in which the head moved no more than the threshold."""
    moved = confounds["framewise_displacement"].to_numpy(dtype=float) > (fd_threshold_mm or np.inf)
    return steady_volumes(confounds) & ~moved


def nuisance_signals(confounds: pd.DataFrame, names: tuple[str, ...]) -> Array:
    """(volumes, names). An `n/a`, as in the first row of a derivative, takes the column's mean."""
    missing = [name for name in names if name not in confounds or confounds[name].isna().all()]
    if missing:
        raise DataError(
            f"gives no {', '.join(missing[:3])} signal",
            "Choose a --denoise-strategy that does without it.",
        )
    chosen = confounds[list(names)].astype(float)
    return (chosen - chosen.mean()).fillna(0).to_numpy()


def make_denoiser(
    confounds: pd.DataFrame, settings: DenoisingSettings, *, repetition_time: float
) -> Denoiser:
    """Build the projection, or say why the run is too short for it."""
    volumes = len(confounds)
    kept = kept_volumes(confounds, settings.fd_threshold_mm)
    names = STRATEGIES[settings.strategy][1]
    parts = [
        nuisance_signals(confounds, names),
        cosine_basis(volumes, repetition_time, settings.high_pass_hz),
    ]
    if _COMPCOR[0] in names:  # the components were found after these drifts were removed
        parts.append(confounds.filter(like="cosine").to_numpy(dtype=float))
    if settings.low_pass_hz:
        passed = cosine_basis(volumes, repetition_time, settings.low_pass_hz).shape[1]
        parts.append(cosine_basis(volumes, repetition_time, 1 / repetition_time)[:, passed:])
    design = np.hstack(parts)[kept]
    if kept.any():
        design = design - design.mean(axis=0)
        design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-30)
    design = np.c_[np.ones(len(design)), design]
    denoiser = Denoiser(kept, linalg.orth(design, rcond=1e-8) if kept.any() else np.zeros((0, 0)))
    if denoiser.degrees_of_freedom < MINIMUM_DEGREES_OF_FREEDOM:
        raise TooLittleDataError(
            f"keeps {kept.sum()} of {volumes} volumes against {design.shape[1]} regressors, which "
            f"leaves {denoiser.degrees_of_freedom} degrees of freedom where connectivity needs "
            f"{MINIMUM_DEGREES_OF_FREEDOM}",
            "A lighter --denoise-strategy or a higher --fd-thresh may leave enough.",
        )
    return denoiser
