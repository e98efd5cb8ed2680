"""From a statistical map to labelled grey-matter ROIs."""

import numpy as np
from scipy import ndimage

from fcsc_bids.anatomy.regions import inflate
from fcsc_bids.arrays import Array, Mask
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import Image
from fcsc_bids.settings import Setting

MINIMUM_VOXELS = Setting(1, 0, help="smaller clusters are dropped")
LAYERS = Setting(0, 0, 100, help="layers of voxels to grow by")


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


def make_and_grow_rois(
    statistic: Image,
    within: Mask,
    *,
    threshold: float,
    minimum_voxels: int,
    layers: int,
    white_matter: Mask | None = None,
    trim: bool = False,
    reference: Image | None = None,
    number: int = 1,
) -> tuple[Image, Image]:
    """Return the `make_rois` of a 3D map, and the same grown by `layers` up to the white matter.

    With `trim`, white matter is first removed from the clusters. `number` names the map.
    """
    removed = white_matter if trim else None
    rois = make_rois(
        statistic,
        within,
        threshold=threshold,
        minimum_voxels=minimum_voxels,
        trim=removed,
        reference=reference,
    )
    if not rois.data.any():
        seen = f"Map {number} has no cluster of {minimum_voxels} voxels over {threshold:g}."
        note("warning", seen, "It has no ROI.")
    return rois, inflate(rois, layers, within=within, white_matter=white_matter)
