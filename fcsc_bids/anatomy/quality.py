"""Scores of masks and registrations, and the findings that poor ones raise."""

from typing import Any

from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.findings import note
from fcsc_bids.geometry.image import dice
from fcsc_bids.geometry.resampling import resample_mask
from fcsc_bids.resources.templates import template_mask

# Each lies between what sound registrations of real scans score and what failed ones do.
POOR_BELOW = {
    "T1w to template": 0.65,
    "BOLD to T1w": 0.15,
    "DWI to T1w": 0.35,
    "BOLD to template": 0.25,
    "DWI to template": 0.25,
    "DWI run to the first": 0.5,
    "QSIPrep's T1w to ours": 0.5,
}
POOR_MASK_BELOW = 0.88
_BRAIN_ML = (700, 2300)


def judge_registration(name: str, score: float) -> dict[str, Any]:
    """The score as it is recorded, with a finding if it is poor."""
    poor = not score >= POOR_BELOW[name]
    if poor:
        seen = (
            f"The registration of {name} is poor: it scores {score:.2f}, under "
            f"{POOR_BELOW[name]:.2f}."
        )
        note(
            "warning",
            seen,
            "Look at it in the report. The group level leaves out what rests on it.",
        )
    return {"name": name, "score": round(score, 3), "poor": poor}


def judge_mask(anatomy: Anatomy) -> dict[str, Any]:
    """The mask's volume, and its overlap with the template's brain after a linear fit alone."""
    mask = anatomy.mask
    millilitres = float(mask.data.sum() * mask.grid.voxel_volume / 1000)
    expected = template_mask(2.0)
    to_subject = anatomy.normalization.template_to_subject_affine()
    overlap = dice(resample_mask(mask, expected.grid, to_subject).data, expected.data)
    poor = overlap < POOR_MASK_BELOW or not _BRAIN_ML[0] < millilitres < _BRAIN_ML[1]
    if poor:
        seen = (
            f"The brain mask is doubtful: it holds {millilitres:.0f} ml, and its shape scores "
            f"{overlap:.2f}."
        )
        note("warning", seen, "Look at it in the report; --brain-masks takes one of your own.")
    return {
        "brain_ml": round(millilitres),
        "mask": {"name": "brain mask", "score": round(overlap, 3), "poor": poor},
    }
