"""Timing and encoding of a run, from its sidecars and its header, checked against each other."""

import numpy as np

from fcsc_bids.bids.sources import Source
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.errors import UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.images import Header
from fcsc_bids.functional.timing import SliceTiming
from fcsc_bids.geometry.image import Grid

REPETITION_TIMES = (0.05, 30.0)
_AXES = {"i": 0, "j": 1, "k": 2}


def repetition_time(source: Source, header: Header) -> float:
    """In seconds. The sidecar rules; the header is used only where the sidecar is silent."""
    stated, sidecar = source.number("RepetitionTime"), source.field_file("RepetitionTime")
    if stated is None and source.field("VolumeTiming") is not None:
        fault = "describes volumes that are unevenly spaced in time"
        raise UserError(sidecar, fault, "Leave this run out, with --task-id or --bids-filter-file.")
    seconds = header.repetition_time if stated is None else stated
    if seconds is None or not REPETITION_TIMES[0] <= seconds <= REPETITION_TIMES[1]:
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
    """In seconds."""
    seconds = source.number(key)
    if seconds is None or not 0 < seconds < 0.5:
        fault = f"does not give {key}" if seconds is None else f"gives an {key} of {seconds:g}"
        raise UserError(source.field_file(key), fault, "Give it in seconds, such as 0.03.")
    return seconds


def _direction(source: Source, key: str) -> tuple[int, int] | None:
    """An array axis, and +1 or -1."""
    if (text := source.field(key)) is None:
        return None
    text = str(text).strip().lower()
    if text.rstrip("-") not in _AXES:
        fault = f"gives {key} as {text[:20]!r}"
        raise UserError(
            source.field_file(key), fault, "Use i, j or k, with - after it if reversed."
        )
    return _AXES[text[0]], -1 if text.endswith("-") else 1


def slice_axis(source: Source, header: Header) -> tuple[int, int]:
    """The array axis that slices are stacked along, and whether lists follow its rising index."""
    fallback = 2 if header.slice_axis is None else header.slice_axis
    return _direction(source, "SliceEncodingDirection") or (fallback, 1)


def slice_timing(source: Source, header: Header, seconds: float) -> SliceTiming | None:
    """None, with a finding, where the times are absent or cannot be used."""
    listed, sidecar = source.field("SliceTiming"), source.field_file("SliceTiming")
    skipped = "Slice timing was not corrected."
    if listed is None:
        note("info", "No sidecar gives SliceTiming.", skipped)
        return None
    axis, sign = slice_axis(source, header)
    try:
        times = np.array(listed, dtype=float).reshape(-1)
    except (TypeError, ValueError):
        times = np.array([np.nan])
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


def phase_encoding(source: Source, grid: Grid) -> PhaseEncoding | None:
    """As much as the sidecars say. The polarity is never guessed, not even from `dir-`."""
    signed = _direction(source, "PhaseEncodingDirection")
    if not (found := signed or _direction(source, "PhaseEncodingAxis")):
        return None
    readout = source.number("TotalReadoutTime")
    if readout is None and (spacing := source.number("EffectiveEchoSpacing")):
        readout = spacing * ((source.number("ReconMatrixPE") or grid.shape[found[0]]) - 1)
    readout = readout or source.number("EstimatedTotalReadoutTime")
    if readout is not None and not 0 < readout < 0.5:
        fault = f"gives a total readout time of {readout:g}"
        raise UserError(source.field_file("TotalReadoutTime"), fault, "Give it in seconds.")
    return PhaseEncoding(grid, found[0], found[1] if signed else None, readout)
