"""The check of a registration, and the finding that a poor one raises."""

from fcsc_bids.anatomy.pose_check import LEAST_Z, PoseCheck
from fcsc_bids.findings import Check, note

# Each lies between what sound registrations of real scans score and what failed ones do.
POOR_BELOW = {
    "T1w to template": 0.65,
    "BOLD to template": 0.25,
    "DWI to template": 0.25,
    "DWI run to the first": 0.5,
    "QSIPrep's T1w to ours": 0.5,
}


def _verdict(name: str, score: float, limit: float, fault: str | None) -> Check:
    if fault:
        note(
            "warning",
            f"The registration of {name} is poor: {fault}.",
            "Look at it in the report. The group level leaves out what rests on it.",
        )
    failure = f"poor {name} registration"
    return Check(name, round(score, 3), fault is None, f"{limit:.2f} or more", failure)


def judge_registration(name: str, score: float) -> Check:
    """`name` is a key of `POOR_BELOW`."""
    limit = POOR_BELOW[name]
    fault = None if score >= limit else f"it scores {score:.2f}, under {limit:.2f}"
    return _verdict(name, score, limit, fault)


def judge_pose(modality: str, check: PoseCheck) -> Check:
    """The quality check of a "BOLD" or "DWI" run's registration to the T1w."""
    return _verdict(f"{modality} to T1w", check.score, PoseCheck(LEAST_Z).score, check.fault)
