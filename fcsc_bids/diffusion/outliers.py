"""Slices that lost signal to movement, found and replaced (after Andersson et al. 2016)."""

from collections.abc import Sequence

import numpy as np

from fcsc_bids.arrays import Affine, Array, Mask
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.motion import prediction_weights
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.threads import thread_map

_LEAST_VOXELS = 100
_LEAST_LOSS = 0.1
_LEAST_Z = 4.0
_ROUNDS = 3


def aligned_values(
    series: Image, mask: Image, moves: Sequence[Affine], *, threads: int = 1
) -> Array:
    """(voxels, volumes) at the reference position, by linear interpolation: for checks only."""
    points = mask.support()

    def read(index: int) -> Array:
        return sample(series.volume(index), points, through=moves[index], extend=True)

    return np.stack(thread_map(read, range(len(moves)), threads), axis=1)


def _losses(
    series: Image, mask: Image, predictions: list[Image], weighted: Array, axis: int
) -> Array:
    """(weighted volumes, slices): the share of the predicted signal that is missing, or NaN."""
    losses = np.full((len(weighted), series.grid.shape[axis]), np.nan)
    voxels = np.argwhere(mask.data)[::2]
    points, slices = series.grid.points(mask.data)[::2], voxels[:, axis]
    for row, index in enumerate(weighted):
        expected = sample(predictions[row], points, extend=True)
        found = series.data[..., index][tuple(voxels.T)]
        sizes, wanted, got = (
            np.bincount(slices, w, losses.shape[1]) for w in (None, expected, found)
        )
        usable = (2 * sizes >= _LEAST_VOXELS) & (wanted > 0)
        ratio = got[usable] / wanted[usable]
        if usable.any():  # a whole volume may be dimmer, and a third of its slices spoiled
            losses[row, usable] = 1 - ratio / max(np.percentile(ratio, 60), 0.7)
    return losses


def replace_dropouts(
    series: Image,
    gradients: Gradients,
    mask: Image,
    moves: Sequence[Affine],
    *,
    axis: int = 2,
    threads: int = 1,
) -> Mask:
    """Mend `series` in place, and return which (volumes, slices) were replaced.

    A slice is an outlier when it has lost a tenth of its predicted signal, and that is over four
    robust SDs of the same slice's losses in the other volumes. `moves` map the reference, on
    whose grid `mask` lies, to each volume.
    """
    weighted = np.flatnonzero(~gradients.is_b0)
    weights = prediction_weights(gradients[weighted]).astype(np.float32)
    around, shells = dilate(mask, 10.0), gradients.shells()[weighted]
    replaced = np.zeros((len(moves), series.grid.shape[axis]), dtype=bool)
    everywhere = series.grid.points().reshape(*series.grid.shape, 3)
    for _ in range(_ROUNDS):
        values = aligned_values(series, around, moves, threads=threads)[:, weighted]
        means = values.mean(axis=0)
        levels = np.array([np.median(means[shells == shell]) for shell in shells])
        predicted = (values / levels) @ weights.T * levels
        predictions = [
            Image(unmask(column, around).data, moves[index] @ series.affine)
            for column, index in zip(predicted.T, weighted.tolist(), strict=True)
        ]
        losses = np.nan_to_num(_losses(series, mask, predictions, weighted, axis))
        typical = np.median(losses, axis=0)
        spread = np.median(np.abs(losses - typical), axis=0) / 0.6745
        found = losses > np.maximum(_LEAST_LOSS, typical + _LEAST_Z * spread)
        replaced[weighted] |= found
        # Earlier repairs are made again: their predictions may have drawn on other dropouts.
        for row, index in enumerate(weighted):
            for place in np.flatnonzero(replaced[index]):
                points = np.take(everywhere, place, axis)
                mended = sample(predictions[row], points.reshape(-1, 3)).reshape(points.shape[:2])
                plane = np.moveaxis(series.data[..., index], axis, 0)[place]
                plane[mended > 0] = mended[mended > 0]
        if not found.any():
            break
    return replaced
