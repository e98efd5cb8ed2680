"""Timing and encoding of a run, from its sidecars and its header, checked against each other."""

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.bids.sources import Source
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.errors import UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.images import Header
from fcsc_bids.functional.timing import REPETITION_TIME, SliceTiming
from fcsc_bids.geometry.image import Grid

READOUT_TIMES = (0.001, 0.5)
_AXES = {"i": 0, "j": 1, "k": 2}


def _numbers(value: object) -> Array:
    """A sidecar's number or list of numbers; one NaN for anything else."""
    try:
        return np.array(value, dtype=float).reshape(-1)
    except (TypeError, ValueError):
        return np.array([np.nan])


class UnevenTimingError(UserError):
    """Valid BIDS that no temporal filter here can take: a clustered or self-paced run."""


def _volume_spacing(source: Source) -> float | None:
    """Find the seconds between `VolumeTiming`'s onsets, which must be even to 2% of a step."""
    if (listed := source.field("VolumeTiming")) is None:
        return None
    onsets, sidecar = _numbers(listed), source.field_file("VolumeTiming")
    if len(onsets) < 2 or not (np.diff(onsets) > 0).all():
        fault = "does not give VolumeTiming as a rising list of numbers"
        raise UserError(sidecar, fault, "Give each volume's onset in seconds.")
    step = float(onsets[-1] - onsets[0]) / (len(onsets) - 1)
    if np.abs(onsets - onsets[0] - step * np.arange(len(onsets))).max() > 0.02 * step:
        fault = "describes volumes that are unevenly spaced in time"
        raise UnevenTimingError(sidecar, fault, "Only evenly spaced runs can be processed.")
    return round(step, 6)


def repetition_time(source: Source, header: Header) -> float:
    """Return the repetition time in seconds: the sidecar's, or failing that the header's."""
    stated, sidecar = source.number("RepetitionTime"), source.field_file("RepetitionTime")
    if stated is None:
        stated = _volume_spacing(source)
    seconds = header.repetition_time if stated is None else stated
    if seconds is None or not REPETITION_TIME.allows(seconds):
        fault = (
            "does not give RepetitionTime"
            if stated is None
            else f"gives a RepetitionTime of {stated:g}"
        )
        raise UserError(sidecar, fault, 'Give it in seconds, as in "RepetitionTime": 2.0.')
    if stated is None:
        note("warning", "No sidecar gives RepetitionTime.", f"The header's {seconds:g} s was used.")
    elif header.repetition_time and abs(header.repetition_time - stated) > 0.01 * stated:
        seen = (
            f"The header's repetition time is {header.repetition_time:g} s, and the sidecar's "
            f"{stated:g} s."
        )
        note("warning", seen, "The sidecar's was used.", source.path)
    return seconds


def echo_time(source: Source, key: str = "EchoTime") -> float:
    """Return the sidecar's echo time `key`, in seconds."""
    seconds = source.number(key)
    if seconds is None or not 0 < seconds < 0.5:
        fault = f"does not give {key}" if seconds is None else f"gives an {key} of {seconds:g}"
        raise UserError(source.field_file(key), fault, "Give it in seconds, such as 0.03.")
    return seconds


def stated_echo_times(source: Source) -> list[float]:
    """Whatever `EchoTime` holds: a diffusion series may give one for each volume, or none."""
    try:
        return [float(time) for time in _numbers(source.field("EchoTime")) if time > 0]
    except UserError:  # sidecars that disagree, on a value that no step needs
        return []


def _direction(source: Source, key: str) -> tuple[int, int] | None:
    """An array axis, and +1 or -1. None, with a finding, for any other value."""
    if (stated := source.field(key)) is None:
        return None
    text = str(stated).strip().lower()
    if text[:1] not in _AXES or text[1:] not in ("", "-", "+"):
        seen = f"{key} is {str(stated)[:20]!r}, and not i, j or k, with - after it if reversed."
        note("warning", seen, "It was taken as unknown.", source.field_file(key))
        return None
    return _AXES[text[0]], -1 if text.endswith("-") else 1


def slice_axis(source: Source, header: Header) -> tuple[int, int]:
    """The array axis that slices are stacked along, and whether lists follow its rising index."""
    fallback = 2 if header.slice_axis is None else header.slice_axis
    return _direction(source, "SliceEncodingDirection") or (fallback, 1)


def slice_timing(source: Source, header: Header, seconds: float) -> SliceTiming | None:
    """Return the slices' times in seconds; None, with a finding, if absent or unusable."""
    listed, sidecar = source.field("SliceTiming"), source.field_file("SliceTiming")
    skipped = "Slice timing was not corrected."
    if listed is None:
        note("info", "No sidecar gives SliceTiming.", skipped)
        return None
    key = "SliceEncodingDirection"
    if source.field(key) is not None and _direction(source, key) is None:
        note("warning", "The order of SliceTiming is not known.", skipped, sidecar)
        return None
    axis, sign = slice_axis(source, header)
    times = _numbers(listed)
    if len(times) != header.grid.shape[axis] or not np.isfinite(times).all():
        seen = (
            f"SliceTiming has {np.isfinite(times).sum()} numbers for {header.grid.shape[axis]} "
            "slices."
        )
        note("warning", seen, skipped, sidecar)
        return None
    # A list of slice numbers is too large for seconds too, but it has no gaps.
    is_order = np.array_equal(np.unique(times), times.min() + np.arange(len(np.unique(times))))
    if not is_order and 0.3 * seconds < times.max() / 1000 <= seconds:
        note("warning", "SliceTiming is in milliseconds.", "It was converted to seconds.", sidecar)
        times = times / 1000
    if times.min() < 0 or times.max() > seconds:
        seen = (
            f"SliceTiming runs from {times.min():g} to {times.max():g}, in a volume of "
            f"{seconds:g} s."
        )
        note("warning", seen, skipped, sidecar)
        return None
    return SliceTiming(times[::sign], axis) if np.ptp(times) > 0 else None


def _first_number(source: Source, key: str) -> float:
    return float(next(iter(_numbers(source.field(key))), np.nan))


def _readout_time(source: Source, lines: int) -> float | None:
    """The first plausible one of those that the sidecar gives or implies."""
    if (stated_lines := _first_number(source, "ReconMatrixPE")) > 1:
        lines = int(stated_lines)
    for prefix in ("", "Estimated"):  # dcm2niix can only estimate these for Philips
        total = _first_number(source, f"{prefix}TotalReadoutTime")
        spacing = _first_number(source, f"{prefix}EffectiveEchoSpacing")
        for seconds in (total, spacing * (lines - 1)):
            if READOUT_TIMES[0] < seconds < READOUT_TIMES[1]:
                return seconds
    return None


def implausible_readout(source: Source) -> str | None:
    """Return `TotalReadoutTime` as written, if it is a placeholder or is not in seconds."""
    stated = source.field("TotalReadoutTime")
    plausible = READOUT_TIMES[0] < _first_number(source, "TotalReadoutTime") < READOUT_TIMES[1]
    return None if stated is None or plausible else str(stated)[:20]


def phase_encoding(source: Source, grid: Grid) -> PhaseEncoding | None:
    """Return the phase encoding as far as the sidecars give it. The polarity is never guessed.

    A readout time that cannot be right is unknown: only a measured field map needs one.
    """
    signed = _direction(source, "PhaseEncodingDirection")
    if not (found := signed or _direction(source, "PhaseEncodingAxis")):
        return None
    axis, sign = found
    return PhaseEncoding(
        grid, axis, sign if signed else None, _readout_time(source, grid.shape[axis])
    )
