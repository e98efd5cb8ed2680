"""Whether a run lies rightly on the T1w, judged by rivals and so whatever its contrast.

No level of similarity tells right from wrong: a sound run with flat contrast resembles its T1w
less than another person's run with bright fluid does. Nor does a clear peak, since any head's
outline and ventricles give one. The mirrored T1w has the same outline, ventricles and contrast,
but other folds. Only a run whose folds lie on the T1w's fits the T1w better than its mirror image.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from fcsc_bids.anatomy.epi_mask import epi_mask
from fcsc_bids.anatomy.epi_match import COARSE, EpiMatch
from fcsc_bids.anatomy.subject import Anatomy
from fcsc_bids.arrays import Affine
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.local_regression import distance_mm
from fcsc_bids.geometry.transforms import rotation_of

LEAST_Z = 4.0  # standard errors
MOST_OFFSET_MM = 3.0
MOST_TURN_DEGREES = 3.0
_LEAST_OVERLAP = 0.65


@dataclass(frozen=True)
class PoseCheck:
    """A pose against the best one nearby, and that against the best on the mirrored T1w."""

    z_score: float  # of the fit over the mirrored T1w, in standard errors
    offset_mm: float = 0.0
    turn_degrees: float = 0.0

    @property
    def displaced(self) -> bool:
        """Whether the run fits clearly better somewhere else."""
        return self.offset_mm > MOST_OFFSET_MM or self.turn_degrees > MOST_TURN_DEGREES

    @property
    def mirrored(self) -> bool:
        """Whether left and right seem to be swapped in the run or in the T1w."""
        return self.z_score <= -LEAST_Z

    @property
    def score(self) -> float:
        """The registration's score from 0 to 1: 1 - 1 / z, or 0 for a displaced run."""
        return 0.0 if self.displaced else 1 - 1 / max(self.z_score, 1.0)

    @property
    def fault(self) -> str | None:
        """Why the pose is not to be trusted; None if it passes."""
        if self.mirrored:
            return "the run fits the mirrored T1w better, so left and right may be swapped"
        if self.z_score < LEAST_Z:
            return (
                "the run fits the mirrored T1w about as well, so it is misplaced, is of another "
                "person, or shows too little detail to tell"
            )
        if self.displaced:
            return (
                f"the run fits best {self.offset_mm:.1f} mm and {self.turn_degrees:.1f} degrees "
                "from where it lies"
            )
        return None


def midline_reflection(anatomy: Anatomy) -> Affine:
    """The swap of left and right, in the plane that the template's midline falls on."""
    plane = np.linalg.inv(anatomy.normalization.template_to_subject_affine())[0]
    plane /= np.linalg.norm(plane[:3])
    reflection = np.eye(4)
    reflection[:3] -= 2 * np.outer(plane[:3], plane)
    return reflection


def lead_over_mirror(match: EpiMatch, peak: Affine, reflection: Affine) -> float:
    """Standard errors by which a pose beats the mirrored T1w's best; 0 with little overlap."""
    if match.overlap(peak) < _LEAST_OVERLAP:
        return 0.0
    mirror = match.mirrored(reflection)
    return match.z_score(peak, mirror, mirror.best_near(peak))


def check_pose(epi: Image, anatomy: Anatomy, anatomy_to_epi: Affine) -> PoseCheck:
    """Judge a registration from any source. `epi` need not be free of bias."""
    match = EpiMatch.of(anatomy, epi, epi_mask(epi))
    peak = match.best_near(anatomy_to_epi)
    in_view = match.covered(COARSE, peak)
    if len(in_view) == 0:
        return PoseCheck(0.0)
    turn = Rotation.from_matrix(rotation_of(np.linalg.inv(peak) @ anatomy_to_epi)).magnitude()
    return PoseCheck(
        lead_over_mirror(match, peak, midline_reflection(anatomy)),
        distance_mm(peak, anatomy_to_epi, in_view),
        float(np.degrees(turn)),
    )
