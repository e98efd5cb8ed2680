"""From a statistical map to labelled grey-matter ROIs."""

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.geometry.image import Image


def _take_labels(clusters: Array, reference: Image) -> Array:
    """A cluster takes the reference's label; one that spans several is shared out by distance."""
    labelled, unused = np.zeros_like(clusters), int(reference.data.max()) + 1
    for number, box in enumerate(ndimage.find_objects(clusters), 1):
        own = clusters[box] == number
        known = reference.data[box] * own
        if known.any():
            nearest = ndimage.distance_transform_edt(
                known == 0, reference.grid.spacing, return_distances=False, return_indices=True
            )
            labelled[box][own] = known[tuple(nearest)][own]
        else:
            labelled[box][own], unused = unused, unused + 1
    return labelled


def make_rois(
    statistic: Image,
    within: Mask,
    *,
    threshold: float,
    minimum_voxels: int,
    trim: Mask | None = None,
    reference: Image | None = None,
) -> Image:
    """Face-connected clusters above `threshold`, numbered from 1 in the file's voxel order.

    The voxels of `trim`, such as white matter, are removed before sizes are judged. With a
    `reference` label image, clusters take its labels, and those that miss it are numbered after.
    """
    above = (statistic.data > threshold) & within
    clusters = ndimage.label((above if trim is None else above & ~trim).T)[0].T
    large = np.bincount(clusters.ravel()) >= minimum_voxels
    large[0] = False
    clusters = (np.cumsum(large) * large)[clusters].astype(np.int32)
    return statistic.like(clusters if reference is None else _take_labels(clusters, reference))
