"""Bringing an echo-planar reference to the T1w or, where there is none, to the template."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import skimage

from fcsc_bids.anatomy.bias import correct_bias
from fcsc_bids.anatomy.normalization import SPACING, normalize
from fcsc_bids.anatomy.placement import head_centre, place_template
from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.anatomy.tissues import tissue_priors
from fcsc_bids.arrays import Affine
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image, apply_affine, grid_around, unmask
from fcsc_bids.geometry.morphology import dilate, erode, largest_component, solid
from fcsc_bids.geometry.registration import detail_correlation, register_linear
from fcsc_bids.geometry.resampling import downsample, resample_mask, resample_within, smooth
from fcsc_bids.geometry.transforms import rigid, translation
from fcsc_bids.resources.templates import template_mask, template_tissues

_EPI_CONTRAST = np.array([1.0, 0.75, 0.55], dtype=np.float32)  # CSF, grey, white
_TURNS = ((0, 0, 0), (20, 0, 0), (-20, 0, 0), (0, 20, 0), (0, -20, 0), (0, 0, 20), (0, 0, -20))
_GOOD_FIT = 0.3


@dataclass(frozen=True, eq=False)
class Coregistration:
    """Where a run lies in the subject's anatomy."""

    anatomy: Anatomy
    anatomy_to_epi: Affine
    score: float
    epi: Image  # the reference that was registered, free of bias


def epi_mask(image: Image) -> Image:
    """A brain mask by intensity and shape alone; good enough to steer motion correction."""
    blurred = smooth(image, 2.0).data
    root = np.sqrt(np.maximum(blurred, 0))  # so that bright fluid does not set the threshold
    bright = image.like(solid(root > skimage.filters.threshold_otsu(root.ravel())))
    core = image.like(largest_component(erode(bright, 7.0).data))
    if core.data.sum() * image.grid.voxel_volume < 20_000:
        raise DataError("does not show a head", "Check the image, or convert the series again.")
    # Closing takes in the deep tissue and the cisterns, which strong shading or weighting darken.
    brain = image.like(dilate(core, 9.0).data & bright.data)
    closed = erode(dilate(Image(np.pad(brain.data, 6), brain.affine), 8.0), 8.0)
    return image.like(solid(closed.data[6:-6, 6:-6, 6:-6]))


def epi_like(tissues: Image) -> Image:
    """The picture that tissue maps would give in an echo-planar image."""
    return tissues.like(tissues.data @ _EPI_CONTRAST)


def _whole_view(image: Image) -> Image:
    return image.like(np.ones(image.grid.shape, dtype=bool))


def scorer(anatomy: Anatomy) -> Callable[[Image, Affine], float]:
    """For an EPI and the map to it: how well its inner detail follows the T1w's, in reverse."""
    grid = grid_around(anatomy.mask.support(), 2.0, margin=6.0)
    inner = erode(resample_mask(anatomy.mask, grid), 6.0)
    t1w = smooth(downsample(anatomy.reference, grid), 1.0)

    def score(epi: Image, anatomy_to_epi: Affine) -> float:
        seen = unmask(epi.grid.contains(apply_affine(anatomy_to_epi, inner.support())), inner)
        return -detail_correlation(t1w, resample_within(epi, seen, anatomy_to_epi), seen)

    return score


def register_to_t1w(epi: Image, mask: Image, anatomy: Anatomy) -> Coregistration:
    """A rigid fit, from the scanner's coordinates first, and from other poses if that is poor."""
    epi = correct_bias(epi, mask)
    grid = grid_around(anatomy.mask.support(), 3.0, margin=12.0)
    coarse = grid_around(grid.corners(), 4.0)
    model = downsample(epi_like(anatomy.tissues), grid)
    coarse_model, near = downsample(model, coarse), dilate(resample_mask(anatomy.mask, coarse), 8.0)
    coarse_epi = downsample(epi, grid_around(mask.support(), 4.0, margin=12.0))
    centre = head_centre(coarse_model)
    shift = head_centre(mask.like(mask.data.astype(np.float32))) - centre
    starts = [np.eye(4)] if np.linalg.norm(shift) < 25 else []
    starts += [rigid(np.r_[shift, np.radians(turn)], centre) for turn in _TURNS]
    best, best_score, judge = translation(shift), -np.inf, scorer(anatomy)
    for start in starts:
        fit = register_linear(
            coarse_model,
            coarse_epi,
            start=start,
            freedom=6,
            metric="correlation",
            iterations=(30, 15),
            mask=near,
        )
        score = judge(epi, fit)
        if score > best_score:
            best, best_score = fit, score
        if best_score > _GOOD_FIT:
            break
    # The outline is what distortion and dropout spoil most: finish on the inner structures.
    fit = register_linear(
        model,
        epi,
        start=best,
        freedom=6,
        metric="correlation",
        iterations=(10,),
        mask=erode(resample_mask(anatomy.mask, grid), 8.0),
    )
    score = judge(epi, fit)
    if score > best_score:
        best, best_score = fit, score
    return Coregistration(anatomy, best, best_score, epi)


def register_to_template(epi: Image, mask: Image, *, threads: int = 1) -> Coregistration:
    """Let the EPI stand in for a missing T1w. Its tissue maps are then the template's."""
    epi = correct_bias(epi, mask)
    ceiling = 1.8 * np.median(epi.data[mask.data])
    brain = epi.like(np.minimum(epi.data, ceiling) * mask.data)
    coarse = downsample(brain, grid_around(brain.support(), 4.0, margin=16.0))
    start = place_template(epi_like(template_tissues(4.0)), template_mask(4.0), coarse)
    normalization, score = normalize(
        brain,
        epi_like(template_tissues(SPACING)),
        start=start,
        smoothness_mm=(6.0, 2.0),
        covered=_whole_view(epi),
        threads=threads,
    )
    tissues = tissue_priors(mask, normalization.subject_to_template)
    return Coregistration(Anatomy(epi, mask, tissues, normalization), np.eye(4), score, epi)


def coregister(epi: Image, mask: Image, anatomy: Anatomy | None, *, threads: int) -> Coregistration:
    """To the subject's anatomy if there is one, or else to the template."""
    if anatomy is None:
        return register_to_template(epi, mask, threads=threads)
    return register_to_t1w(epi, mask, anatomy)
