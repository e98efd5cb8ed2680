"""Repeats of one image, as one."""

import numpy as np

from fcsc_bids.anatomy.placement import head_centre
from fcsc_bids.arrays import Affine
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.morphology import erode, solid
from fcsc_bids.geometry.realignment import estimate_motion
from fcsc_bids.geometry.registration import detail_correlation, register_linear
from fcsc_bids.geometry.resampling import downsample, resample
from fcsc_bids.geometry.transforms import rigid, translation


def align_repeat(first: Image, repeat: Image, mask: Image | None = None) -> tuple[Affine, float]:
    """The rigid map from the first image's points to a repeat's, and how alike they then are.

    `mask`, on the first's grid, is the part to align; by default, the head above the neck.
    """
    fixed, moving = (downsample(i, grid_around(i.grid.corners(), 4.0)) for i in (first, repeat))
    start = translation(head_centre(moving) - head_centre(fixed))
    rough = register_linear(
        fixed, moving, start=start, freedom=6, metric="correlation", iterations=(30, 0)
    )
    if mask is None:
        first = downsample(first, grid_around(first.grid.corners(), 2.0))
        repeat = downsample(repeat, grid_around(repeat.grid.corners(), 2.0))
        cranium = np.linalg.norm(first.grid.points() - head_centre(fixed), axis=1) < 70
        mask = first.like(
            solid(first.data > first.data.mean() / 2) & cranium.reshape(first.grid.shape)
        )
    nearly = Image(repeat.data, np.linalg.inv(rough) @ repeat.affine)
    move = rough @ rigid(estimate_motion([nearly], first, mask)[0], mask.support().mean(axis=0))
    aligned = resample(repeat, first.grid, move)
    return move, detail_correlation(
        first, aligned, erode(mask.like(mask.data & (aligned.data > 0)), 4.0)
    )


def average_images(images: list[Image]) -> Image:
    """The mean of rigidly aligned repeats, on the first one's grid and at its brightness."""
    first, *repeats = images
    total, count = first.data.copy(), np.ones(first.grid.shape, dtype=np.float32)
    for repeat in repeats:
        move, score = align_repeat(first, repeat)
        if score < 0.5:
            raise DataError(
                f"does not match another of its runs (score {score:.2f})",
                "Check that they show one head, or choose one with --bids-filter-file.",
            )
        aligned = np.maximum(resample(repeat, first.grid, move, order=3).data, 0)
        both = (aligned > 0) & (first.data > first.data.mean())
        total += aligned * np.median(first.data[both] / aligned[both])
        count += aligned > 0
    return first.like(total / count)
