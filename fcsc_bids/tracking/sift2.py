"""Streamline weights that make streamline density match fibre density (SIFT2; Smith et al. 2015).

The cost is the trusted squared misfit of each fixel's volume, plus the paper's asymmetric penalty
on a streamline whose log weight strays from those of the streamlines that share its fixels.
Sums over streamlines are integers, so that they add up alike on any number of threads.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.threads import inlined, thread_map
from fcsc_bids.tracking.compiling import bare_kernel
from fcsc_bids.tracking.fixels import LENGTH_BITS, Fixels, FixelSegments

REGULARIZATION = 0.1
ITERATIONS = 15
_MOMENTUM = 0.8
_LOG_LIMIT = 10.0
_FIXED_POINT = 2.0**20
_LENGTH_MASK = (1 << LENGTH_BITS) - 1


@dataclass(frozen=True, eq=False)
class Weighting:
    """Each streamline's cross-section, and how well those explain the fibre volumes."""

    weights: Array  # mm2
    misfit_before: float  # root mean square, as a share of that of the volumes
    misfit_after: float


@inlined
def _deposit(words: Array, start: int, end: int, log_weight: float, sums: Array) -> None:
    """Add a streamline's length, times its weight and times its log weight, to its fixels."""
    weight, logarithm = int(np.exp(log_weight) * _FIXED_POINT), int(log_weight * _FIXED_POINT)
    for at in range(np.uint64(start), np.uint64(end)):
        fixel, length = np.uint32(words[at] >> LENGTH_BITS), np.int64(words[at] & _LENGTH_MASK)
        sums[fixel, 0] += length * weight
        sums[fixel, 1] += length * logarithm


@bare_kernel
def _deposit_evenly(segments: FixelSegments, sums: Array) -> None:
    for n in range(len(segments.offsets) - 1):
        _deposit(segments.words, segments.offsets[n], segments.offsets[n + 1], 0.0, sums)


@bare_kernel
def _update(
    segments: FixelSegments,
    state: Array,
    terms: Array,
    penalty: float,
    momentum: float,
    sums: Array,
) -> None:
    """Take one Newton step for each streamline, as if all that share its fixels took the same.

    `state` is (streamlines, 2): the log weight and its last change. `terms` is (fixels, 4): the
    processing mask, and that times the wanted volume, the present volume and the mean log weight.
    """
    offsets, words = segments
    for n in range(len(state)):
        trusted = wanted = present = around = np.float32(0)
        for at in range(np.uint64(offsets[n]), np.uint64(offsets[n + 1])):
            fixel, length = np.uint32(words[at] >> LENGTH_BITS), words[at] & _LENGTH_MASK
            trusted += np.float32(length) * terms[fixel, 0]
            wanted += np.float32(length) * terms[fixel, 1]
            present += np.float32(length) * terms[fixel, 2]
            around += np.float32(length) * terms[fixel, 3]
        if trusted == 0:
            continue
        log_weight, usual = np.float64(state[n, 0]), around / trusted
        weight = np.exp(log_weight)
        slope, curvature = weight * (present - wanted), weight * max(present, wanted)
        if log_weight > usual:
            slope += penalty * weight * (weight - np.exp(usual))
            curvature += penalty * weight * weight
        else:
            slope += penalty * (log_weight - usual)
            curvature += penalty
        change = min(max(momentum * state[n, 1] - slope / curvature, -1.0), 1.0)
        state[n, 0] = min(max(log_weight + change, -_LOG_LIMIT), _LOG_LIMIT)
        state[n, 1] = state[n, 0] - log_weight
        _deposit(words, offsets[n], offsets[n + 1], np.float64(state[n, 0]), sums)


def sift2(fixels: Fixels, batches: Sequence[FixelSegments], *, threads: int = 1) -> Weighting:
    """Weights for the streamlines of all batches, in order. One that meets no fixel gets 0."""
    states = [np.zeros((len(batch.offsets) - 1, 2), dtype=np.float32) for batch in batches]
    lanes = np.array_split(np.arange(len(batches)), max(1, min(threads, len(batches))))

    def sweep(step: tuple[Array, float, float] | None = None) -> Array:
        """Each fixel's lengths times weights, and times log weights; after a `step`, if given."""

        def run(lane: Array) -> Array:
            sums = np.zeros((len(fixels.volumes), 2), dtype=np.int64)
            for n in lane:
                if step:
                    _update(batches[n], states[n], *step, sums)
                else:
                    _deposit_evenly(batches[n], sums)
            return sums

        return np.sum(thread_map(run, lanes, threads), axis=0).T / _FIXED_POINT

    lengths, logs = sweep()
    if not lengths.any():
        raise TooLittleDataError(
            "has no streamline within the white matter of the FOD", "Check that both share a space."
        )
    processing_mask, volumes, density = fixels.processing_mask, fixels.volumes, lengths
    scale = (processing_mask @ volumes) / (processing_mask @ lengths)  # the paper's mu
    energy = processing_mask @ volumes**2
    penalty = REGULARIZATION * energy / sum(map(len, states)) / scale

    def misfit() -> float:
        return float(np.sqrt(processing_mask @ (scale * density - volumes) ** 2 / energy))

    before = misfit()
    for iteration in range(ITERATIONS):
        terms = np.c_[
            np.ones(len(processing_mask)), volumes, scale * density, logs / np.maximum(lengths, 1)
        ]
        momentum = min(_MOMENTUM, iteration / (iteration + 3))
        density, logs = sweep(
            ((processing_mask[:, None] * terms).astype(np.float32), penalty, momentum)
        )
    weights = np.concatenate(
        [
            np.exp(state[:, 0]) * (np.diff(batch.offsets) > 0)
            for state, batch in zip(states, batches, strict=True)
        ]
    )
    return Weighting((weights * scale / fixels.length_unit).astype(np.float32), before, misfit())
