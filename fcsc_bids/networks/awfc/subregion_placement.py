"""Where each region's representative subregion lies, and the white matter that it is tracked from.

A placement is a list of two attempts, each a list of every region's points in the template.
"""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import resample, sample
from fcsc_bids.networks.awfc import subregions
from fcsc_bids.networks.template_sampling import DenoisedBold
from fcsc_bids.resources.templates import template_grid, template_tissues
from fcsc_bids.threads import chunks
from fcsc_bids.tracking.connectome import Targets

Placement = list[list[Points]]
_WHITE_MM3 = 1200.0  # as much as the subregion itself


def grey_labels(labels: Image) -> Image:
    """An atlas at 2 mm, within the template's grey matter."""
    coarse = resample(labels, template_grid(2.0), order=0)
    return coarse.like(coarse.data * (template_tissues(2.0).data[..., 1] > 0.3))


def subject_spectra(runs: Iterable[tuple[DenoisedBold, float]], points: Points) -> Array:
    """(points, bands), from runs with their repetition times; scaled to 1, and 0 if unmeasured."""
    total = np.zeros(())
    for run, repetition_time in runs:
        parts = chunks(len(run.values), 8192)
        spectra = np.vstack(
            [subregions.power_spectra(run.values[p], repetition_time) for p in parts]
        )
        rows = run.rows_at(points)
        total = total + np.where(rows[:, None] >= 0, spectra[rows], 0)
    return (total / np.maximum(total.sum(axis=1, keepdims=True), 1e-30)).astype(np.float32)


def _around(points: Points, usable: list[Array], centres: list[tuple[int, int]]) -> Placement:
    def subregion(rows: Array, centre: int) -> Points:
        if not len(rows):
            return points[:0]
        return points[rows][subregions.nearest(points[rows], points[rows][centre])]

    return [
        [subregion(rows, pair[attempt]) for rows, pair in zip(usable, centres, strict=True)]
        for attempt in range(2)
    ]


def place_by_task(grey: Image, count: int, z: Image) -> Placement:
    """Around each region's most engaged voxel, and then the most engaged outside that."""
    points, labels = grey.support(), grey.data[grey.data > 0]
    engaged = np.abs(sample(z, points, order=0))
    usable = [np.flatnonzero((labels == n) & (engaged > 0)) for n in range(1, count + 1)]
    centres = [
        subregions.engaged_voxels(points[rows], engaged[rows]) if len(rows) else (0, 0)
        for rows in usable
    ]
    return _around(points, usable, centres)


def place_by_spectra(
    grey: Image, count: int, spectra_of_subjects: Iterable[Array]
) -> tuple[Placement, Array]:
    """Place subregions around the voxel of most typical spectrum, of those most subjects have.

    Also returns (regions,) the share that each region's first spectrum explains; NaN if unmeasured.
    """
    points, labels = grey.support(), grey.data[grey.data > 0]
    total, measured, subjects = np.zeros(()), np.zeros(len(points)), 0
    for spectra in spectra_of_subjects:
        total, measured, subjects = total + spectra, measured + spectra.any(axis=1), subjects + 1
    usable = [
        np.flatnonzero((labels == n) & (2 * measured > subjects)) for n in range(1, count + 1)
    ]
    centres, explained = [(0, 0)] * count, np.full(count, np.nan)
    for region, rows in enumerate(usable):
        if len(rows):
            mean = total[rows] / measured[rows, None]
            centres[region] = subregions.typical_voxels(mean)
            explained[region] = subregions.spectrum_explained(mean)
    return _around(points, usable, centres), explained


def nearest_white_matter(white: Image, centres: Points, numbers: Array, count: int) -> Targets:
    """A target near each centre, labelled by `numbers`; a contested voxel goes to the nearer."""
    wanted = range(1, 2 + int(_WHITE_MM3 / white.grid.voxel_volume))
    apart, voxels = KDTree(white.support()).query(centres, k=wanted, distance_upper_bound=20.0)
    labels = np.zeros(white.data.sum() + 1, dtype=np.int16)
    order = np.argsort(-apart, axis=None, kind="stable")
    labels[voxels.ravel()[order]] = np.repeat(numbers, len(wanted))[order]
    return Targets(unmask(labels[:-1], white), count)
