"""Breathing in the motion terms (Fair et al. 2020; Gratton et al. 2020), filtered as XCP-D does.

The chest shifts the field, and so the image along the phase-encoding axis, while the head is still.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array
from fcsc_bids.findings import note
from fcsc_bids.functional.confounds import MOTION, expanded
from fcsc_bids.geometry.transforms import framewise_displacement

FILTERED = "_filtered"
_SLOWEST_HZ = 0.02  # a notch that reaches below this would take the head's real movement
_BREATHING_BPM = (10, 40)
_MARKED_FD_MM = 0.2
_PREDICTION_ORDER, _PADDING_SECONDS = 12, 60


@dataclass(frozen=True)
class MotionFilter:
    """A notch between two rates, or a low-pass filter at the first; in breaths a minute."""

    kind: Literal["notch", "lp"]
    lowest_bpm: float
    highest_bpm: float | None = None
    order: int = 4

    def __post_init__(self) -> None:
        if self.lowest_bpm <= 0 or self.order < 1:
            raise ValueError("A motion filter needs a positive rate and order.")
        if self.kind == "notch" and (self.highest_bpm or 0) <= self.lowest_bpm:
            raise ValueError("A notch needs a highest rate that is above its lowest.")

    def __str__(self) -> str:
        if self.kind == "lp":
            return f"a low-pass filter at {self.lowest_bpm:g} breaths a minute"
        return f"a notch filter from {self.lowest_bpm:g} to {self.highest_bpm:g} breaths a minute"


def aliased_band(low_hz: float, high_hz: float, repetition_time: float) -> tuple[float, float]:
    """The band in Hz, between 0 and the Nyquist frequency, to which a band aliases at this TR."""
    cycles = np.array([low_hz, high_hz]) * repetition_time
    folds = np.arange(np.ceil(2 * cycles[0]), np.floor(2 * cycles[1]) + 1) / 2
    places = np.r_[cycles, folds]
    apparent = np.abs(places - np.rint(places)) / repetition_time
    return float(apparent.min()), float(apparent.max())


def _sections(motion_filter: MotionFilter, repetition_time: float) -> Array | None:
    """Second-order sections, to be run forwards and backwards; None if no filter can do it."""
    rate, low = 1 / repetition_time, motion_filter.lowest_bpm / 60
    high = rate / 2
    if motion_filter.kind == "notch":
        low, high = aliased_band(low, (motion_filter.highest_bpm or 0) / 60, repetition_time)
        if low < _SLOWEST_HZ:
            return None
    if low >= rate / 2:
        return None
    if np.isclose(high, rate / 2):
        return scipy.signal.butter(max(motion_filter.order // 2, 1), low, output="sos", fs=rate)
    centre = (low + high) / 2
    notch = np.concatenate(scipy.signal.iirnotch(centre, centre / (high - low), fs=rate))
    return np.tile(notch, (max(motion_filter.order // 4, 1), 1))


def _continued(course: Array, count: int) -> Array:
    """The next `count` values of a parameter, by linear prediction of its changes (Yule-Walker)."""
    changes = np.diff(course)
    order = min(_PREDICTION_ORDER, len(changes) // 3)
    if not (order and changes.any()):
        return np.full(count, course[-1])
    covariance = np.array([changes[n:] @ changes[: len(changes) - n] for n in range(order + 1)])
    poles = np.r_[1, -scipy.linalg.solve_toeplitz(covariance[:-1], covariance[1:])]
    state = scipy.signal.lfiltic([1], poles, changes[::-1][:order])
    return course[-1] + np.cumsum(scipy.signal.lfilter([1], poles, np.zeros(count), zi=state)[0])


def filter_motion(
    motion: Array, motion_filter: MotionFilter, repetition_time: float
) -> Array | None:
    """(volumes, 6) parameters without breathing; None if this TR confuses it with motion."""
    if (sections := _sections(motion_filter, repetition_time)) is None:
        return None
    # Mirrored or constant padding breaks the rhythm, and lets breathing through at the run's ends.
    pad = int(np.ceil(_PADDING_SECONDS / repetition_time))
    padded = [np.r_[_continued(c[::-1], pad)[::-1], c, _continued(c, pad)] for c in motion.T]
    return scipy.signal.sosfiltfilt(sections, padded, padlen=0)[:, pad:-pad].T


def _parameters(confounds: pd.DataFrame) -> Array:
    return (
        confounds.reindex(columns=list(MOTION)).astype(float).ffill().bfill().fillna(0).to_numpy()
    )


def with_filtered_motion(
    confounds: pd.DataFrame, motion_filter: MotionFilter, repetition_time: float
) -> pd.DataFrame:
    """Add a `_filtered` column for each motion term, and for framewise displacement."""
    motion = filter_motion(_parameters(confounds), motion_filter, repetition_time)
    if motion is None:
        note(
            "warning",
            f"At a repetition time of {repetition_time:g} s, {motion_filter} cannot tell breathing "
            "from head motion.",
            "The motion terms were not filtered.",
        )
        return confounds
    columns = expanded(dict(zip(MOTION, motion.T, strict=True)))
    columns["framewise_displacement"] = framewise_displacement(motion)
    filtered = pd.DataFrame(columns, index=confounds.index).add_suffix(FILTERED)
    return pd.concat([confounds.drop(columns=filtered.columns, errors="ignore"), filtered], axis=1)


def without_breathing(
    confounds: pd.DataFrame, motion_filter: MotionFilter | None, repetition_time: float
) -> pd.DataFrame:
    """`with_filtered_motion`; or, with no filter, a finding if the run needs one."""
    if motion_filter:
        return with_filtered_motion(confounds, motion_filter, repetition_time)
    if notch := suggest_notch(confounds, repetition_time):
        note(
            "warning" if confounds["framewise_displacement"].mean() > _MARKED_FD_MM else "info",
            "Most of the apparent head motion has the rhythm of breathing.",
            "It counts as motion, and may censor sound volumes. To remove it, give "
            f"--motion-filter-type notch --band-stop-min {notch.lowest_bpm:g} "
            f"--band-stop-max {notch.highest_bpm:g} for every subject.",
        )
    return confounds


def preferred_column(confounds: pd.DataFrame, name: str) -> str:
    """The filtered form of a column, where the table has one."""
    return name + FILTERED if name + FILTERED in confounds else name


def suggest_notch(confounds: pd.DataFrame, repetition_time: float) -> MotionFilter | None:
    """The notch that would remove breathing, if one narrow peak makes up most apparent motion.

    It is sought only where the usual rates of breathing are sampled without aliasing.
    """
    motion = _parameters(confounds)
    if repetition_time > 1.25 or len(motion) * repetition_time < 60:
        return None
    frequencies, power = scipy.signal.periodogram(
        np.diff(motion[:, :3], axis=0), 1 / repetition_time, axis=0
    )
    bpm, power = 60 * frequencies, power.sum(axis=1)
    rates = np.arange(_BREATHING_BPM[0], min(_BREATHING_BPM[1], int(bpm[-1])) + 1)
    near = np.abs(bpm - rates[:, None]) <= 4
    peak = near[np.argmax(near @ power)]
    if power[peak].sum() <= 0.7 * power.sum():
        return None
    rate = round(np.average(bpm[peak], weights=power[peak]))
    return MotionFilter("notch", rate - 5, rate + 5)
