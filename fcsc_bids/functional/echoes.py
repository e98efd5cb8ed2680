"""Multi-echo combination, weighted for BOLD contrast (Posse et al. 1999)."""

from collections.abc import Sequence

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.resampling import smooth
from fcsc_bids.geometry.series import VolumeStore


def combine_echoes(echoes: Sequence[VolumeStore], echo_times: Array) -> VolumeStore:
    """Weight each echo by TE exp(-TE/T2*), over the volumes that all of them have.

    T2* is a log-linear fit to the echoes' means, a little blurred so that the weights hold
    when the head moves.
    """
    count, grid = min(len(echo) for echo in echoes), echoes[0].grid
    means = [echo[0].like(sum(echo[n].data for n in range(count)) / count) for echo in echoes]
    logs = np.log([np.maximum(smooth(mean, grid.spacing.mean() / 2).data, 1e-6) for mean in means])
    centred = echo_times - echo_times.mean()
    rate = np.clip(-np.tensordot(centred, logs, 1) / (centred @ centred), 1 / 0.3, 1 / 0.003)
    weights = np.array([time * np.exp(-time * rate) for time in echo_times])
    weights = (weights / weights.sum(axis=0)).astype(np.float32)
    combined = ((weights * [echo[n].data for echo in echoes]).sum(axis=0) for n in range(count))
    return VolumeStore(grid, combined)
