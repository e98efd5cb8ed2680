"""Whether the gradient table fits the image, by how fibres line up (Schilling et al. 2019)."""

from dataclasses import dataclass
from itertools import permutations, product
from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.gradients import bvec_to_world
from fcsc_bids.diffusion.tensor import TensorFit
from fcsc_bids.findings import note
from fcsc_bids.geometry.resampling import sample

AS_GIVEN = "x y z"
_CLEAR_LEAD = 1.02


def _variants() -> dict[str, Array]:
    """The 24 ways to swap and flip a bvec's rows; flipping all three changes nothing."""
    variants = {}
    flips = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    for order, signs in product(permutations(range(3)), flips):
        name = " ".join(
            "-" * (sign < 0) + "xyz"[row] for row, sign in zip(order, signs, strict=True)
        )
        variants[name] = np.diag(signs) @ np.eye(3)[list(order)]
    return variants


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """Each variant's score. A name lists the rows of the bvec file as they ought to be."""

    scores: dict[str, float]
    best: str  # `AS_GIVEN` unless another is clearly better
    correction: Array  # applies `best` to world RAS directions


def check_gradients(fit: TensorFit) -> GradientCheck:
    """Score the variants for a fit on the grid that the bvec file belongs to.

    A fibre leads to more of itself only when the table is right. Changing the table changes e1 in
    the same way, so no variant needs a fit of its own.
    """
    fa, frame = fit.fa, bvec_to_world(fit.mask.grid)
    white = np.flatnonzero((fa > 0.25) & (fit.eigenvalues[:, 2] > 0))
    white = white[:: max(1, len(white) // 20_000)]
    maps = fit.maps()
    field = fit.mask.like(maps["e1"].data * np.sqrt(maps["fa"].data)[..., None])
    points = fit.mask.support()[white]
    own = sample(field, points, order=0)
    reach = max(5.0, 2 * fit.mask.grid.spacing.mean()) * np.array([-1.5, -1, 1, 1.5])
    corrections = {name: frame @ change @ frame.T for name, change in _variants().items()}
    scores = {}
    for name, correction in corrections.items():
        heading = fit.eigenvectors[white, :, 0] @ correction.T
        met = [sample(field, points + mm * heading, order=0) for mm in reach]
        scores[name] = float(np.sum(np.einsum("rpa,pa->rp", met, own) ** 2))
    top = max(scores, key=lambda name: scores[name])
    best = top if scores[top] > _CLEAR_LEAD * scores[AS_GIVEN] else AS_GIVEN
    return GradientCheck(
        {n: s / (scores[top] or 1) for n, s in scores.items()}, best, corrections[best]
    )


def judge_gradients(check: GradientCheck, bvec: Path, done: str) -> None:
    """A finding when the table does not fit; `done` says what became of it."""
    if check.best != AS_GIVEN:
        seen = (
            f"The gradient table looks wrong: fibres line up {1 / check.scores[AS_GIVEN] - 1:.0%} "
            f"better with its rows as '{check.best}'."
        )
        note("warning", seen, done, bvec)
