"""What the template tells of where nuclei, ventricles and grey matter can be."""

from functools import cache

import numpy as np
from scipy import ndimage

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import resample, sample, smooth
from fcsc_bids.resources.atlases import schaefer_tian
from fcsc_bids.resources.templates import template_brain, template_mask, template_tissues

CSF, GM, WM = 1, 2, 3  # as in a dseg file
# Each is brighter than cortex in a T1w, by an amount of its own.
BRIGHT_NUCLEI = ("thalamus", "caudate", "putamen", "pallidum")
_SPACING = 2.0
_REGISTRATION_ERROR_MM = 1.5
_IN_THE_FRONTAL_HORNS = np.array([[-6.0, 8.0, 14.0], [6.0, 8.0, 14.0]])


def labels_named(*prefixes: str) -> Array:
    """The default atlas's label numbers for the structures named."""
    names = schaefer_tian().names
    return np.array([row for row, name in enumerate(names, 1) if name.startswith(prefixes)])


@cache
def nucleus_priors() -> Image:
    """A probability volume for each of `BRIGHT_NUCLEI`: Tian's regions, with blurred edges."""
    labels = schaefer_tian().labels
    nuclei = labels.like(np.isin(labels.data, labels_named(*BRIGHT_NUCLEI)))
    cropped = resample(labels, grid_around(nuclei.support(), 1.0, margin=8.0), order=0)
    masks = {
        name: cropped.like(np.isin(cropped.data, labels_named(name))) for name in BRIGHT_NUCLEI
    }
    # Tian's thalamus stops short of the outer rim, which is nearly as bright as white matter.
    masks["thalamus"] = dilate(masks["thalamus"], 1.0)
    priors = np.stack([smooth(mask, _REGISTRATION_ERROR_MM).data for mask in masks.values()], -1)
    return cropped.like(priors / np.maximum(priors.sum(axis=3, keepdims=True), 1))


@cache
def template_classes() -> Image:
    """`CSF`, `GM` and `WM` by the template's own intensity, with the nuclei as grey."""
    brain, priors = template_brain(_SPACING), template_tissues(_SPACING).data
    levels = np.array([np.median(brain.data[priors[..., n] > 0.85]) for n in range(3)])
    classes = np.digitize(brain.data, (levels[:-1] + levels[1:]) / 2) + 1
    nuclei = resample(nucleus_priors(), brain.grid).data.sum(axis=3) > 0.5
    classes[nuclei & (classes == WM)] = GM
    return brain.like((classes * template_mask(_SPACING).data).astype(np.uint8))


@cache
def lateral_ventricles() -> Image:
    """The fluid amid white matter that is connected to the frontal horns."""
    tissues = template_tissues(_SPACING)
    deep = smooth(tissues.volume(2), 8.0).data > 0.25
    pieces, _ = ndimage.label(deep & (tissues.data[..., 0] > 0.5), np.ones((3, 3, 3)))
    horns = sample(tissues.like(pieces), _IN_THE_FRONTAL_HORNS, order=0)
    return tissues.like(np.isin(pieces, horns))


@cache
def periventricular_zone() -> Image:
    """A template mask of where warped lateral ventricles may lie: near its own, off cortex."""
    ventricles, atlas = lateral_ventricles(), schaefer_tian()
    cortex = atlas.painted((atlas.table["network"] != "Subcortex").to_numpy())
    return ventricles.like(
        dilate(ventricles, 10.0).data & ~resample(cortex, ventricles.grid, order=0).data
    )


@cache
def zone_without_grey() -> Image:
    """Deep white matter, ventricles and cisterns: over 4 mm from any region or thick grey."""
    brain = template_mask(_SPACING)
    grey = smooth(template_tissues(_SPACING).volume(1), 2.0).data > 0.6
    grey |= resample(schaefer_tian().labels, brain.grid, order=0).data > 0
    return brain.like(brain.data & ~dilate(brain.like(grey), 4.0).data)
