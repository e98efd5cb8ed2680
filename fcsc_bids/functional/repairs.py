"""Faults of a stored BOLD series: integers that wrapped around, and volumes that hold no head."""

from collections.abc import Iterable, Sequence

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.findings import counted, listed, note
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.series import VolumeStore

_PERIOD = 65536
_SAMPLED_VOXELS = 8000
_LEAST_CONTRAST = 0.3  # of a typical volume's; noise alone has none


def wrapped_below(blocks: Iterable[Array], step: float = 1.0) -> float | None:
    """The value under which unsigned 16-bit data that were read as signed wrap; None if not.

    `step` is the size of one stored integer. A wrapped image is dense just under 32,767 and again
    just over -32,768, and thins out from there towards 0. Signed data do the opposite, and
    -32,768 itself does not count, as it is a common fill value.
    """
    edges = step * np.array([-32768.5, -32766.5, -16384, -2048, 0, 28672, 32767.5])
    counts = np.zeros(len(edges) - 1, dtype=int)
    for block in blocks:
        low, high = block.min(), block.max()
        if low < edges[0] or high > edges[-1]:
            return None
        if low < 0 or high >= edges[-2]:
            counts += np.histogram(block[(block < 0) | (block >= edges[-2])], edges)[0]
    _, far, middling, slight, _, brightest = counts
    if not brightest or far <= middling:
        return None
    # Slightly negative values are an interpolation's ringing if there are many, else saturation.
    return float(edges[3] if slight > far else 0)


def unwrap_integers(series: VolumeStore, step: float = 1.0) -> VolumeStore:
    """The series with any wrapped 16-bit values restored, and a finding if there were some."""
    if (limit := wrapped_below((volume.data for volume in series), step)) is None:
        return series
    wrapped = np.zeros(series.grid.shape, dtype=bool)

    def restored(volume: Image) -> Array:
        wrapped[volume.data < limit] = True
        return np.where(volume.data < limit, volume.data + _PERIOD * step, volume.data)

    mended = VolumeStore(series.grid, map(restored, series))
    note(
        "warning",
        f"In {counted(int(wrapped.sum()), 'voxel')}, values over 32,767 have wrapped around to "
        "negative ones, as when unsigned 16-bit integers are stored as signed.",
        "They were restored by adding 65,536.",
    )
    return mended


def blank_volumes(volumes: Sequence[Image]) -> list[int]:
    """The volumes of zeros or of noise alone, such as those acquired for NORDIC."""
    step = max(2, round((volumes[0].data.size / _SAMPLED_VOXELS) ** (1 / 3)))
    coarse = np.stack([volume.data[::step, ::step, ::step].flatten() for volume in volumes])
    typical = np.percentile(coarse, 75, axis=0)
    head = typical > typical.mean()
    if head.all() or not head.any():
        return []
    contrast = coarse[:, head].mean(axis=1) - coarse[:, ~head].mean(axis=1)
    return np.flatnonzero(contrast < _LEAST_CONTRAST * np.percentile(contrast, 75)).tolist()


def remove_blank_volumes(series: VolumeStore) -> tuple[VolumeStore, list[int]]:
    """Drop blank volumes from the end. Others keep their place in time, and are listed to censor.

    Each of those is replaced by the sound volume before it, or at the start by the first one, so
    that motion correction, slice timing and the mask do not feel it.
    """
    if not (blank := blank_volumes(series)):
        return series, []
    sound = np.setdiff1d(np.arange(len(series)), blank)
    sources = sound[np.maximum(np.searchsorted(sound, np.arange(sound[-1] + 1), "right") - 1, 0)]
    within, dropped = [n for n in blank if n < sound[-1]], len(series) - len(sources)
    if dropped:
        seen = f"The run ends with {counted(dropped, 'volume')} of noise or zeros."
        note("warning", seen, "The preprocessed run ends before that.")
    if within:
        seen = f"These volumes, counted from 0, are blank: {listed([str(n) for n in within])}."
        note("warning", seen, "Each was replaced by a neighbour, and is censored.")
    mended = VolumeStore(series.grid, (series[n].data for n in sources))
    return mended, within
