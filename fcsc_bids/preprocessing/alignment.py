"""What BOLD and DWI share: susceptibility distortion, and coregistration to the anatomy."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fcsc_bids.anatomy.coregistration import Coregistration, coregister
from fcsc_bids.anatomy.epi_match import COARSE, FINE, EpiMatch
from fcsc_bids.anatomy.registration_quality import judge_pose, judge_registration
from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.distortion.field_maps import carry_field, tidy_field
from fcsc_bids.distortion.from_anatomy import distortion_from_anatomy
from fcsc_bids.distortion.pepolar import (
    distortion_from_pair,
    distortion_from_unlike_pair,
    field_from_pair,
)
from fcsc_bids.findings import Check, note
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.series import Distortion

_CLEARLY_WORSE = -3.0  # standard errors


@dataclass(frozen=True, eq=False)
class ReversedEpi:
    """An unweighted image whose phase encoding opposes the run's, for PEPOLAR correction."""

    image: Image
    encoding: PhaseEncoding
    same_contrast: bool = True  # False for what may be a spin echo, against a gradient-echo run
    kind: str = "pepolar"


@dataclass(frozen=True, eq=False)
class EpiPair:
    """Two images of opposite phase encoding and any contrast, for PEPOLAR correction."""

    images: tuple[Image, Image]
    encodings: tuple[PhaseEncoding, PhaseEncoding]
    kind: str = "pepolar"


@dataclass(frozen=True, eq=False)
class B0Field:
    """A measured field in Hz, with the magnitude image that places it."""

    hz: Image
    magnitude: Image
    kind: str


FieldMapImages: TypeAlias = ReversedEpi | EpiPair | B0Field


@dataclass(frozen=True, eq=False)
class EpiReference:
    """A run's reference volume and rough mask, with its phase encoding and field map if known."""

    image: Image
    mask: Image
    encoding: PhaseEncoding | None
    field_map: FieldMapImages | None


@dataclass(frozen=True, eq=False)
class Alignment:
    """A run's registration and distortion.

    `method` is the field map's kind, "anatomy" for correction without one, or "none".
    """

    fit: Coregistration
    distortion: Distortion | None = None
    method: str = "none"


def measured_distortion(epi: EpiReference) -> Distortion | None:
    """Estimate the distortion from the run's field map; None if it has none."""
    field_map, encoding = epi.field_map, epi.encoding
    if field_map is None or encoding is None:
        return None
    if isinstance(field_map, ReversedEpi):
        estimate = distortion_from_pair if field_map.same_contrast else distortion_from_unlike_pair
        return estimate((epi.image, field_map.image), (encoding, field_map.encoding), epi.mask)
    if isinstance(field_map, EpiPair):
        stated = [e.readout_time for e in (*field_map.encodings, encoding) if e.readout_time]
        if len(stated) < 3:
            note(
                "warning" if stated else "info",
                "The run or its pair of opposed images has no TotalReadoutTime.",
                "All were taken to share one. If they do not, the shifts are off by their ratio.",
            )
        shared = stated[0] if stated else 1.0
        hz, magnitude = field_from_pair(field_map.images, field_map.encodings, shared)
        rate = encoding.mm_per_hz(readout_time=shared)
    else:
        magnitude, rate = field_map.magnitude, encoding.mm_per_hz()
        hz = tidy_field(field_map.hz, magnitude)
    assert rate is not None
    return carry_field(hz, magnitude, epi.image, epi.mask, encoding.direction, rate)


def gain_from(distortion: Distortion, epi: EpiReference, fit: Coregistration) -> float:
    """Return by how many standard errors the run fits the T1w better once it is undistorted.

    Only the shifts are judged. The Jacobian paints the field's own detail onto the run, which can
    make a wrong field look like anatomy.
    """
    raw = EpiMatch.of(fit.anatomy, epi.image, epi.mask)
    moved = raw.with_epi(distortion.correct(epi.image, conserve=False))
    raw_pose, pose = (match.refine(fit.anatomy_to_epi, COARSE, FINE) for match in (raw, moved))
    return moved.z_score(pose, raw, raw_pose)


def accepts(distortion: Distortion, epi: EpiReference, fit: Coregistration) -> bool:
    """Whether a field map is to be used: always, unless a T1w shows that it clearly does harm."""
    if fit.check is None or (gain := gain_from(distortion, epi, fit)) > _CLEARLY_WORSE:
        return True
    note(
        "warning",
        f"The field map makes the fit to the T1w worse, by {-gain:.0f} standard errors.",
        "It was not used. Check PhaseEncodingDirection, the readout and echo times, and whether "
        "the scanner has corrected the run already.",
    )
    return False


def large_shift_mm(epi: EpiReference, distortion: Distortion) -> float:
    """The shift that one brain voxel in twenty exceeds."""
    return float(np.percentile(np.abs(distortion.at(epi.mask.support())[0]), 95))


def without_field_map(epi: EpiReference, fit: Coregistration) -> Alignment:
    """The fit to the T1w, bent along the phase-encoding axis.

    Whether that seems to help is not asked, or runs of one protocol would be treated differently.
    """
    if epi.encoding is None:
        note(
            "warning",
            "--use-syn-sdc needs the phase-encoding axis, which is not given.",
            "Distortion was not corrected. Add PhaseEncodingDirection to the run's sidecar.",
        )
        return Alignment(fit)
    return Alignment(fit, distortion_from_anatomy(fit, epi.encoding), "anatomy")


def align_run(
    epi: EpiReference, anatomy: Anatomy | None, *, fieldless: bool, threads: int
) -> Alignment:
    """Estimate the distortion and the registration; nothing is resampled for good here."""
    if epi.field_map and (distortion := measured_distortion(epi)):
        mask = epi.mask.like(distortion.correct(epi.mask, conserve=False).data > 0.5)
        fit = coregister(distortion.correct(epi.image), mask, anatomy, threads=threads)
        if accepts(distortion, epi, fit):
            return Alignment(fit, distortion, epi.field_map.kind)
    fit = coregister(epi.image, epi.mask, anatomy, threads=threads)
    if anatomy is not None and fieldless:
        return without_field_map(epi, fit)
    note("info", "No field map was applied.", "Distortion was not corrected.")
    return Alignment(fit)


def judge_alignment(fit: Coregistration, modality: str) -> Check:
    """Check a "BOLD" or "DWI" run's registration to the T1w or, without one, to the template."""
    if fit.check:
        return judge_pose(modality, fit.check)
    done = "The run was registered straight to the template, which is less exact."
    note("warning", "There is no T1w.", done)
    return judge_registration(f"{modality} to template", fit.score)
