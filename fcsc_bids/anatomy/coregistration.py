"""Bringing an echo-planar reference to the T1w or, where there is none, to the template."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.anatomy.bias import correct_bias
from fcsc_bids.anatomy.epi_match import COARSE, OUTLINE, EpiMatch
from fcsc_bids.anatomy.normalization import SPACING, normalize
from fcsc_bids.anatomy.placement import place_template
from fcsc_bids.anatomy.pose_check import PoseCheck, lead_over_mirror, midline_reflection
from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.anatomy.tissues import tissues_from_epi
from fcsc_bids.arrays import Affine
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.resampling import downsample
from fcsc_bids.geometry.transforms import rigid
from fcsc_bids.resources.templates import template_mask, template_tissues

_EPI_CONTRAST = np.array([1.0, 0.75, 0.55], dtype=np.float32)  # CSF, grey, white
_TURNS = ((0, 0, 0), (20, 0, 0), (-20, 0, 0), (0, 20, 0), (0, -20, 0), (0, 0, 20), (0, 0, -20))
_HEIGHT_STEP_MM = 15.0
_BEYOND_DOUBT = 5.0  # a z-score over the mirrored T1w that ends the search
_HEADER_FAVOUR = 1.1  # among many starts, one will match a little better by chance


@dataclass(frozen=True, eq=False)
class Coregistration:
    """A run's registration to the subject's anatomy, with its score and check."""

    anatomy: Anatomy
    anatomy_to_epi: Affine
    score: float
    epi: Image  # the reference that was registered, free of bias
    check: PoseCheck | None = None  # of a fit to a T1w


def epi_like(tissues: Image) -> Image:
    """The picture that tissue maps would give in an echo-planar image."""
    return tissues.like(tissues.data @ _EPI_CONTRAST)


def _whole_view(image: Image) -> Image:
    return image.like(np.ones(image.grid.shape, dtype=bool))


def _far_starts(anatomy: Anatomy, mask: Image) -> list[Affine]:
    """Poses that owe nothing to the header: several turns, at each height where the run fits in."""
    brain, run = anatomy.mask.support()[::50], mask.support()
    (base, crown), (low, high) = (np.percentile(p[:, 2], [0.5, 99.5]) for p in (brain, run))
    starts = []
    for drop in np.arange(0, max((crown - base) - (high - low), 0) + 1, _HEIGHT_STEP_MM):
        depth = crown - drop - brain[:, 2]
        centre = brain[(depth >= 0) & (depth <= high - low)].mean(axis=0)
        shift = run.mean(axis=0) - centre
        starts += [rigid(np.r_[shift, np.radians(turn)], centre) for turn in _TURNS]
    return starts


def register_to_t1w(epi: Image, mask: Image, anatomy: Anatomy) -> Coregistration:
    """A rigid fit from the header's pose, and from others only if that one fails its check."""
    epi = correct_bias(epi, mask)
    match, reflection = EpiMatch.of(anatomy, epi, mask), midline_reflection(anatomy)
    pose = match.best_near(np.eye(4))
    check = PoseCheck(lead_over_mirror(match, pose, reflection))
    if check.z_score < _BEYOND_DOUBT:
        outlined = match.distinct([match.refine(s, OUTLINE) for s in _far_starts(anatomy, mask)])
        rough = match.distinct([match.refine(start, COARSE) for start in outlined])
        rough.sort(key=match.merit, reverse=True)
        other = max((match.best_near(start) for start in rough[:3]), key=match.merit)
        if match.merit(other) > _HEADER_FAVOUR * match.merit(pose):
            pose, check = other, PoseCheck(lead_over_mirror(match, other, reflection))
    return Coregistration(anatomy, pose, check.score, epi, check)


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
    tissues = tissues_from_epi(epi, mask, normalization.subject_to_template)
    return Coregistration(Anatomy(epi, mask, tissues, normalization), np.eye(4), score, epi)


def coregister(epi: Image, mask: Image, anatomy: Anatomy | None, *, threads: int) -> Coregistration:
    """Register an EPI to the subject's anatomy if there is one, or else to the template."""
    if anatomy is None:
        return register_to_template(epi, mask, threads=threads)
    return register_to_t1w(epi, mask, anatomy)
