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
_CLEAR_LEAD = 1.05  # over the table as given
_CLEAR_PEAK = 1.10  # over the median variant; where there are no fibres to see, all score alike
_LEAST_Z = 4.0
_BLOCK_MM = 10.0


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


def _is_clearly_best(name: str, by_block: dict[str, Array]) -> bool:
    """Whether a variant wins widely and all over the brain, by each variant's score `by_block`."""
    score, gains = by_block[name].sum(), by_block[name] - by_block[AS_GIVEN]
    return bool(
        score > _CLEAR_LEAD * by_block[AS_GIVEN].sum()
        and score > _CLEAR_PEAK * np.median([parts.sum() for parts in by_block.values()])
        and gains.sum() > _LEAST_Z * np.linalg.norm(gains)
    )


def check_gradients(fit: TensorFit) -> GradientCheck:
    """Score the variants for a fit on the grid that the bvec file belongs to.

    A fibre leads to more of itself only when the table is right. Changing the table changes e1 in
    the same way, so no variant needs a fit of its own.
    """
    fa, frame = fit.fa, bvec_to_world(fit.mask.grid)
    white = np.flatnonzero((fa > 0.25) & (fit.eigenvalues[:, 2] > 0))
    white = white[:: max(1, len(white) // 20_000)]
    maps = fit.maps("e1", "fa")
    field = fit.mask.like(maps["e1"].data * np.sqrt(maps["fa"].data)[..., None])
    points = fit.mask.support()[white]
    own = sample(field, points, order=0)
    reach = max(5.0, 2 * fit.mask.grid.spacing.mean()) * np.array([-1.5, -1, 1, 1.5])
    corrections = {name: frame @ change @ frame.T for name, change in _variants().items()}
    block = np.unique(np.floor(points / _BLOCK_MM), axis=0, return_inverse=True)[1]
    by_block = {}
    for name, correction in corrections.items():
        heading = fit.eigenvectors[white, :, 0] @ correction.T
        met = [sample(field, points + mm * heading, order=0) for mm in reach]
        by_block[name] = np.bincount(block, (np.einsum("rpa,pa->rp", met, own) ** 2).sum(axis=0))
    scores = {name: float(parts.sum()) for name, parts in by_block.items()}
    top = max(scores, key=lambda name: scores[name])
    best = top if _is_clearly_best(top, by_block) else AS_GIVEN
    return GradientCheck(
        {n: s / (scores[top] or 1) for n, s in scores.items()}, best, corrections[best]
    )


def judge_gradients(
    check: GradientCheck,
    bvec: Path | str,
    done: str = "It was used as it is. Correct it, and fit again.",
) -> None:
    """Note a finding about `bvec` if the table does not fit. `done` says what became of it."""
    if check.best != AS_GIVEN:
        seen = (
            f"The gradient table looks wrong: fibres line up {1 / check.scores[AS_GIVEN] - 1:.0%} "
            f"better with its rows as '{check.best}'."
        )
        note("warning", seen, done, bvec)
