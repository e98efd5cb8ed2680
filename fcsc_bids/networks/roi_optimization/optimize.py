"""Optimising ROIs over a group, in stages.

`survey_subject` and `place_subject` each need one subject's tractogram, and can run anywhere.
`search_group`, between them, needs only the surveys.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Mask, Points
from fcsc_bids.findings import listed, note
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings, SurfaceTracts
from fcsc_bids.networks.roi_optimization.direction_free import direction_free
from fcsc_bids.networks.roi_optimization.distinctiveness import (
    Distinctiveness,
    measure_distinctiveness,
)
from fcsc_bids.networks.roi_optimization.energies import (
    NULL_GROUPS,
    Trial,
    TrialMaps,
    measure_trials,
    plan_trials,
    random_starts,
)
from fcsc_bids.networks.roi_optimization.fibre_sites import FibreSites, measure_fibre_sites
from fcsc_bids.networks.roi_optimization.neighbourhoods import Neighbourhood, describe_neighbourhood
from fcsc_bids.networks.roi_optimization.outside_check import HeldOut, held_out_bundles
from fcsc_bids.networks.roi_optimization.placement import PlacedRois, place_rois
from fcsc_bids.networks.roi_optimization.search import Target, find_targets
from fcsc_bids.networks.roi_optimization.support import failure_reason, judge_rois
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps

MOST_TESTED_SUBJECTS = 32


def tested_subjects(count: int, seed: int) -> list[int]:
    """The subjects on whom support, the energies and the outside check are measured, shuffled.

    Beyond a few dozen, more subjects would only make a negligible agreement significant.
    """
    return np.random.default_rng([seed, 7]).permutation(count)[:MOST_TESTED_SUBJECTS].tolist()


@dataclass(frozen=True, eq=False)
class Survey:
    """One subject's neighbourhoods. All but the first three fields are for tested subjects."""

    starts: Points
    has_surface: Mask
    rois: Sequence[Neighbourhood | None]
    unrelated: Sequence[Neighbourhood | None] = ()
    training: Sequence[Neighbourhood | None] = ()  # from half of the streamlines: ROIs, unrelated
    direction_free: Sequence[Neighbourhood | None] = ()  # from half of the control's: the ROIs
    fibres: FibreSites | None = None
    distinctiveness: Distinctiveness | None = None


def survey_subject(
    tracts: SurfaceTracts, starts: Points, settings: CandidateSettings, *, number: int, tested: bool
) -> Survey:
    """Around shared-space `starts`. `number` gives each subject random places of its own."""
    has_surface = np.array(
        [len(tracts.reachable(s, settings.search_radius_mm)) > 0 for s in starts]
    )
    rois = [describe_neighbourhood(tracts, start, settings) for start in starts]
    if not tested:
        return Survey(starts, has_surface, rois)
    random = np.random.default_rng([tracts.seed, 9, number])
    elsewhere = random_starts(tracts, settings, random)
    wandering = direction_free(tracts.streamlines, int(random.integers(2**31)))
    control = replace(tracts, streamlines=wandering)
    return Survey(
        starts,
        has_surface,
        rois,
        [describe_neighbourhood(tracts, start, settings) for start in elsewhere],
        [describe_neighbourhood(tracts, start, settings, 0) for start in (*starts, *elsewhere)],
        [describe_neighbourhood(control, start, settings, 0) for start in starts],
        measure_fibre_sites(tracts, control, starts, settings),
        measure_distinctiveness(tracts, settings),
    )


@dataclass(frozen=True, eq=False)
class SubjectPlan:
    """What the search has decided for one subject."""

    starts: Points
    targets: list[Target | None]
    supported: Mask
    trials: list[Trial]
    direction_free: list[Target | None]  # where the search goes without fibre directions


def _note_left_out(
    name: str, subjects: Sequence[str], near: Mask, wired: Mask, settings: CandidateSettings
) -> None:
    reasons = {
        f"is over {settings.search_radius_mm:g} mm from the grey-white surface, or outside the "
        "brain,": ~near,
        f"has no candidate with {settings.minimum_streamlines} streamlines": near & ~wired,
    }
    for reason, affected in reasons.items():
        if who := list(compress(subjects, affected)):
            where = "every subject" if affected.all() else listed(who)
            note(
                "warning",
                f"The start of ROI {name} {reason} in {where}.",
                "It stays at its start there.",
            )
    if wired.sum() == 1 < len(subjects):
        note(
            "warning",
            f"Only one subject has fibres at ROI {name}.",
            "It stays at its start in all.",
        )


def _plan_trials(
    tested: Sequence[Survey],
    targets: Sequence[Sequence[Target | None]],
    settings: CandidateSettings,
) -> list[list[Trial]]:
    """Each tested subject's trials, from its `targets` in the search over the whole group."""

    def column(
        lists: Sequence[Sequence[Neighbourhood | None]], n: int
    ) -> list[Neighbourhood | None]:
        return [places[n] if n < len(places) else None for places in lists]

    columns, roi_count = [], len(tested[0].rois)
    for n in range(roi_count + NULL_GROUPS):
        if n < roi_count:
            group, whole = [survey.rois[n] for survey in tested], [row[n] for row in targets]
        else:
            group = column([survey.unrelated for survey in tested], n - roi_count)
            whole = find_targets(group, settings)
        columns.append(plan_trials(whole, group, column([s.training for s in tested], n), settings))
    return [list(row) for row in zip(*columns, strict=True)]


def _note_unsupported(
    names: Sequence[str], tests: pd.DataFrame, settings: CandidateSettings
) -> None:
    for failure in ("shape", "place"):
        if failed := list(compress(names, tests["failed"] == failure)):
            note(
                "warning",
                f"At {len(failed)} of {len(names)} ROIs, "
                f"{failure_reason(failure, settings.search_radius_mm)}: {listed(failed)}.",
                "Those stay at their starts.",
            )


def search_group(
    surveys: Sequence[Survey],
    names: Sequence[str],
    subjects: Sequence[str],
    settings: CandidateSettings,
    *,
    seed: int = 0,
) -> tuple[list[SubjectPlan], pd.DataFrame]:
    """Each subject's plan; and the `support_table`, with a row for each ROI."""
    if len(subjects) < 2:
        note(
            "warning",
            "ROI optimisation compares subjects, and the group has one.",
            "Every ROI stays at its start.",
        )
    tested = tested_subjects(len(surveys), seed)
    by_roi, controls = [], []
    for number, name in enumerate(names):
        group = [survey.rois[number] for survey in surveys]
        near = np.array([survey.has_surface[number] for survey in surveys])
        _note_left_out(name, subjects, near, np.array([a is not None for a in group]), settings)
        by_roi.append(find_targets(group, settings))
        controls.append(find_targets([surveys[n].direction_free[number] for n in tested], settings))
    targets = [list(row) for row in zip(*by_roi, strict=True)]
    searched = np.array([[target is not None for target in targets[n]] for n in tested])
    tests = judge_rois([sites for n in tested if (sites := surveys[n].fibres)], searched, seed)
    _note_unsupported(names, tests, settings)
    plans = [
        SubjectPlan(survey.starts, own, tests["supported"].to_numpy(), [], [])
        for survey, own in zip(surveys, targets, strict=True)
    ]
    trials = _plan_trials([surveys[n] for n in tested], [targets[n] for n in tested], settings)
    for n, own, control in zip(tested, trials, zip(*controls, strict=True), strict=True):
        plans[n] = replace(plans[n], trials=own, direction_free=list(control))
    return plans, tests


@dataclass(frozen=True, eq=False)
class SubjectResult:
    """One subject's ROIs, with the trace-maps that the model and the energies need."""

    rois: PlacedRois
    maps: list[TraceMaps | None]  # of the proposed patches
    trial_maps: list[TrialMaps]
    held_out: list[HeldOut]


def place_subject(
    tracts: SurfaceTracts, plan: SubjectPlan, settings: CandidateSettings
) -> SubjectResult:
    """Carry out one subject's plan."""
    rois = place_rois(tracts, plan.starts, plan.targets, plan.supported, settings)
    maps = [tracts.trace_map(patch) if patch else None for patch in rois.proposed]
    held_out = [
        held_out_bundles(tracts, trial.held_out, control, settings)
        for trial, control in zip(plan.trials, plan.direction_free, strict=False)
    ]
    return SubjectResult(rois, maps, measure_trials(tracts, plan.trials, rois, settings), held_out)
