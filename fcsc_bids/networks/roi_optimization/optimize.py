"""Optimising ROIs over a group, one after another, with the checks that use unseen streamlines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.findings import listed, note
from fcsc_bids.networks.roi_optimization.candidates import Candidates, CandidateSettings, Half
from fcsc_bids.networks.roi_optimization.search import most_consistent
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps
from fcsc_bids.threads import thread_map

KEPT_START = -1
ENERGIES = ("energy", "held_out_energy", "split_half_energy")


@dataclass(frozen=True, eq=False)
class OptimizedRoi:
    """One ROI in every subject."""

    choices: Array  # each subject's candidate, or `KEPT_START`
    energies: dict[str, float]  # each of `ENERGIES`, `_before` and `_after`; NaN if not optimised
    before: TraceMaps | None  # of the subjects that took part
    after: TraceMaps | None


def eligible(
    candidates: Candidates, taken: Sequence[tuple[int, Array]], least: float, half: Half = None
) -> Array:
    """Those with enough streamlines that keep off earlier ROIs, given as (centre, patch).

    Two ROIs are on one patch when either holds the other's centre.
    """
    allowed: Mask = candidates.streamline_counts(half) >= max(least, 1)
    for centre, patch in taken:
        allowed &= (
            ~np.isin(candidates.vertices, patch) & ~candidates.patches[:, [centre]].toarray()[:, 0]
        )
    return np.flatnonzero(allowed)


def _maps(
    group: Sequence[Candidates], choices: Sequence[int] | Array, half: Half = None
) -> TraceMaps:
    return TraceMaps.joined(
        [own.trace_maps([n], half) for own, n in zip(group, choices, strict=True)]
    )


def _search(
    group: Sequence[Candidates], options: Sequence[Array], half: Half, threads: int
) -> Array:
    maps = thread_map(lambda n: group[n].trace_maps(options[n], half), range(len(group)), threads)
    best = most_consistent(maps, threads=threads)
    current = TraceMaps.joined([own[[n]] for own, n in zip(maps, best, strict=True)])

    def settle(subject: int) -> int:
        mismatches = np.delete(maps[subject].mismatches(current), subject, axis=1).mean(axis=1)
        return options[subject][group[subject].centre_of_best(options[subject], mismatches, half)]

    return np.array(thread_map(settle, range(len(group)), threads))


def _split_halves(
    group: Sequence[Candidates], options: Sequence[Array], seed: int, threads: int
) -> tuple[float, float]:
    """Optimise two halves of the group apart, and measure between them."""
    if len(group) < 4:
        return np.nan, np.nan
    before, after = [], []
    for members in np.array_split(np.random.default_rng([seed, 7]).permutation(len(group)), 2):
        own = [group[n] for n in members]
        before.append(_maps(own, [0] * len(own)))
        after.append(_maps(own, _search(own, [options[n] for n in members], None, threads)))
    return float(before[0].distances(before[1]).mean()), float(after[0].distances(after[1]).mean())


def _optimize_one(
    group: Sequence[Candidates],
    taken: Sequence[Sequence[tuple[int, Array]]],
    least: int,
    seed: int,
    threads: int,
) -> tuple[Array, dict[str, float]]:
    options = [eligible(own, used, least) for own, used in zip(group, taken, strict=True)]
    choices, starts = _search(group, options, None, threads), [0] * len(group)
    # The held-out half must play no part in the choice, not even in who is eligible.
    halved = [eligible(own, used, least / 2, 0) for own, used in zip(group, taken, strict=True)]
    trained = _search(
        group, [own if len(own) else np.zeros(1, dtype=int) for own in halved], 0, threads
    )
    pairs = (
        (_maps(group, starts).energy(), _maps(group, choices).energy()),
        (_maps(group, starts, 1).energy(), _maps(group, trained, 1).energy()),
        _split_halves(group, options, seed, threads),
    )
    return choices, {
        f"{name}_{when}": value
        for name, pair in zip(ENERGIES, pairs, strict=True)
        for when, value in zip(("before", "after"), pair, strict=True)
    }


def _note_left_out(
    name: str,
    subjects: Sequence[str],
    row: Sequence[Candidates | None],
    usable: Mask,
    settings: CandidateSettings,
) -> None:
    reasons = {
        f"is over {settings.search_radius_mm:g} mm from the grey-white surface, or outside the "
        "brain,": [own is None for own in row],
        f"has no free candidate with {settings.minimum_streamlines} streamlines": [
            own is not None and not ok for own, ok in zip(row, usable, strict=True)
        ],
    }
    for reason, affected in reasons.items():
        if who := [subject for subject, hit in zip(subjects, affected, strict=True) if hit]:
            where = "every subject" if len(who) == len(subjects) else listed(who)
            note(
                "warning",
                f"The start of ROI {name} {reason} in {where}.",
                "It stays at its start there.",
            )
    if usable.sum() == 1 < len(subjects):
        note(
            "warning",
            f"Only one subject has fibres at ROI {name}.",
            "It stays at its start in all.",
        )


def optimize_rois(
    candidates: Sequence[Sequence[Candidates | None]],
    names: Sequence[str],
    subjects: Sequence[str],
    settings: CandidateSettings,
    *,
    seed: int = 0,
    threads: int = 1,
) -> list[OptimizedRoi]:
    """`candidates[subject][roi]` is None where the start has no surface near it."""
    if len(subjects) < 2:
        note(
            "warning",
            "ROI optimisation compares subjects, and the group has one.",
            "Every ROI stays at its start.",
        )
    taken: list[list[tuple[int, Array]]] = [[] for _ in subjects]
    results = []
    for index, name in enumerate(names):
        row = [own[index] for own in candidates]
        usable = np.array(
            [
                own is not None and len(eligible(own, used, settings.minimum_streamlines)) > 0
                for own, used in zip(row, taken, strict=True)
            ]
        )
        _note_left_out(name, subjects, row, usable, settings)
        choices, members = np.full(len(subjects), KEPT_START), np.flatnonzero(usable)
        if len(members) < 2:
            nothing = {
                f"{energy}_{when}": np.nan for energy in ENERGIES for when in ("before", "after")
            }
            results.append(OptimizedRoi(choices, nothing, None, None))
            continue
        group = [own for n in members if (own := row[n]) is not None]
        choices[members], energies = _optimize_one(
            group, [taken[n] for n in members], settings.minimum_streamlines, seed, threads
        )
        for member, own in zip(members, group, strict=True):
            taken[member].append((own.vertices[choices[member]], own.patch(choices[member])))
        results.append(
            OptimizedRoi(
                choices, energies, _maps(group, [0] * len(group)), _maps(group, choices[members])
            )
        )
    return results
