"""Regions on a subject's grids."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.findings import listed, note
from fcsc_bids.geometry.image import Grid, Image, unmask
from fcsc_bids.geometry.resampling import resample, sample
from fcsc_bids.geometry.transforms import Warp
from fcsc_bids.settings import Setting

MINIMUM_COVERAGE = Setting(
    0.5, 0, 1, metavar="SHARE", help="a region with less of it measured is n/a"
)
_FACES = np.array([step for step in product((-1, 0, 1), repeat=3) if np.abs(step).sum() == 1])


def labels_in_subject(labels: Image, grid: Grid, subject_to_template: Warp) -> Image:
    """A template's label image on a grid of the subject, warped but not fitted to the tissue."""
    return resample(labels, grid, subject_to_template, order=0)


def majority_labels(labels: Image, grid: Grid) -> Image:
    """Resample labels, giving each voxel that is half labelled its commonest region.

    A region too thin to win any voxel keeps the free one that holds most of it.
    """
    if grid.matches(labels.grid):
        return labels
    # Each voxel is probed about as finely as the labels are drawn.
    counts = np.clip(np.ceil(grid.spacing / labels.grid.spacing.min() - 0.01), 1, 4).astype(int)
    offsets = np.array(list(product(*[(np.arange(n) + 0.5) / n - 0.5 for n in counts])))
    centres = grid.points()
    probes = np.stack(
        [sample(labels, centres + grid.affine[:3, :3] @ offset, order=0) for offset in offsets], 1
    )
    voxels, probe = np.nonzero(probes)
    size = int(labels.data.max()) + 1
    pairs, votes = np.unique(voxels * size + probes[voxels, probe].astype(int), return_counts=True)
    voxels, regions = np.divmod(pairs[np.argsort(-votes, kind="stable")], size)
    result = np.zeros(len(centres), dtype=labels.data.dtype)
    touched, strongest = np.unique(voxels, return_index=True)
    result[touched] = regions[strongest]
    result[2 * np.count_nonzero(probes, axis=1) < len(offsets)] = 0
    for region in np.setdiff1d(regions, result):
        free = voxels[(regions == region) & (result[voxels] == 0)]
        result[free[:1]] = region
    return Image(result.reshape(grid.shape), grid.affine)


def commonest_labels(images: Sequence[Image]) -> Image:
    """Majority vote of label images on one grid; 0 where under half of them have a label."""
    stack = np.stack([image.data for image in images])
    labelled = 2 * np.count_nonzero(stack, axis=0) >= len(images)
    votes = stack[:, labelled]
    support = np.stack([(votes == vote).sum(axis=0) * (vote > 0) for vote in votes])
    winners = np.take_along_axis(votes, support.argmax(axis=0)[None], axis=0)[0]
    return unmask(winners, images[0].like(labelled))


def coverage(labels: Image, count: int, measured: Mask) -> Array:
    """(count,) share of each region's voxels that were measured, for labels 1 to `count`."""
    everything = np.bincount(labels.data.ravel(), minlength=count + 1)[1:]
    return np.bincount(labels.data[measured], minlength=count + 1)[1:] / np.maximum(everything, 1)


def inflate(labels: Image, steps: int, *, within: Mask, white_matter: Mask | None = None) -> Image:
    """Grow regions by face neighbours. Growth enters one layer of white matter and stops there.

    A voxel that several regions reach at once goes to the one that touches it most.
    """
    grown = labels.data.copy()
    for _ in range(steps):
        growing = np.pad(grown if white_matter is None else grown * ~white_matter, 1)
        free = np.argwhere(within & (grown == 0))
        around = np.stack([growing[tuple((free + 1 + face).T)] for face in _FACES], axis=1)
        free, around = free[around.any(axis=1)], around[around.any(axis=1)]
        votes = (around[:, :, None] == around[:, None, :]).sum(axis=2) * (around > 0)
        grown[tuple(free.T)] = around[np.arange(len(free)), votes.argmax(axis=1)]
    return labels.like(grown)


def note_regions(names: Sequence[str], affected: Mask, seen: str, done: str) -> None:
    """Note a warning that lists the `affected` regions after `seen`, if there are any."""
    if affected.any():
        note("warning", f"{seen}: {listed(np.array(names)[affected].tolist())}.", done)


def covered_enough(shares: Array, least: float, atlas: str = "") -> Mask:
    """Mark the regions whose `coverage` is at `least` that share, with a finding for the rest."""
    covered = (shares >= least) & (shares > 0)
    if not covered.all():
        of = f"{(~covered).sum()} of {len(shares)} {atlas}".strip()
        seen = f"{of} regions are less than {least:.0%} covered."
        note("warning" if covered.mean() < 0.9 else "info", seen, "They are n/a in every matrix.")
    return covered
