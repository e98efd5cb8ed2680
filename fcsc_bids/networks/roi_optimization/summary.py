"""The group's result, from those of its subjects."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.findings import listed, note
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings, SurfaceTracts
from fcsc_bids.networks.roi_optimization.distinctiveness import mean_distinctiveness
from fcsc_bids.networks.roi_optimization.energies import energy_table
from fcsc_bids.networks.roi_optimization.model import RoiModel, mean_map, mean_neighbourhood
from fcsc_bids.networks.roi_optimization.optimize import (
    SubjectPlan,
    SubjectResult,
    Survey,
    place_subject,
    search_group,
    survey_subject,
    tested_subjects,
)
from fcsc_bids.networks.roi_optimization.outside_check import outside_check
from fcsc_bids.networks.roi_optimization.placement import PlacedRois
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps


@dataclass(frozen=True, eq=False)
class RoiOptimization:
    """The result for a group. Positions are in the shared space."""

    subjects: list[PlacedRois]
    summary: pd.DataFrame  # a row for each ROI, as in roi_summary.tsv
    null_energies: pd.DataFrame  # a row for each search from unrelated starts
    outside_check: pd.DataFrame  # a row for each ROI and placement
    model: RoiModel | None
    distinctiveness: Image

    @property
    def positions(self) -> Array:
        """(subjects, ROIs, 3). An unsupported ROI is at its start."""
        return np.array([subject.positions for subject in self.subjects])


def _model(
    summary: pd.DataFrame,
    surveys: Sequence[Survey],
    results: Sequence[SubjectResult],
    settings: CandidateSettings,
) -> RoiModel | None:
    maps, neighbourhoods, rows = [], [], []
    for number in range(len(summary)):
        members = [
            (around, result.rois.proposed_positions[number], trace_map)
            for survey, result in zip(surveys, results, strict=True)
            if (around := survey.rois[number]) and (trace_map := result.maps[number])
        ]
        if len(members) < 2:
            continue
        group, ends, trace_maps = zip(*members, strict=True)
        if mean := mean_neighbourhood(group, np.array(ends), settings.search_radius_mm):
            rows.append(number)
            neighbourhoods.append(mean)
            maps.append(mean_map(TraceMaps.joined(list(trace_maps))))
    if not rows:
        return None
    known = summary.iloc[rows]
    positions, supported = known[["x", "y", "z"]].to_numpy(), known["supported"].to_numpy()
    return RoiModel(
        list(known["roi"]), positions, TraceMaps.joined(maps), settings, neighbourhoods, supported
    )


def summarize_group(
    names: Sequence[str],
    subjects: Sequence[str],
    surveys: Sequence[Survey],
    tests: pd.DataFrame,
    results: Sequence[SubjectResult],
    settings: CandidateSettings,
    *,
    seed: int = 0,
) -> RoiOptimization:
    """Means are over the subjects that took part in an ROI's search."""
    rois = [result.rois for result in results]
    took_part = np.array([[patch is not None for patch in r.proposed] for r in rois])
    counts = took_part.sum(axis=0)
    crowded = ~took_part & [[around is not None for around in s.rois] for s in surveys]
    for number in np.flatnonzero(crowded.any(axis=0) & tests["supported"]).tolist():
        where = listed(list(compress(subjects, crowded[:, number])))
        note(
            "warning",
            f"Earlier ROIs leave no room for ROI {names[number]} in {where}.",
            "It stays at its start there.",
        )
    weights = took_part / np.where(counts > 0, counts, np.nan)
    positions, starts = np.array([r.positions for r in rois]), np.array([r.starts for r in rois])
    summary = pd.DataFrame({"roi": names})
    summary[["x", "y", "z"]] = np.einsum("sr,srn->rn", weights, positions)
    summary["movement_mm"] = (weights * np.linalg.norm(positions - starts, axis=2)).sum(axis=0)
    summary["subjects"] = counts
    tested = [results[n] for n in tested_subjects(len(results), seed)]
    energies = energy_table([result.trial_maps for result in tested])
    summary = pd.concat([summary, energies[: len(names)], tests], axis=1)
    distinctiveness = mean_distinctiveness(
        [s.distinctiveness for s in surveys if s.distinctiveness]
    )
    summary["distinctiveness"] = [
        pd.Series(sample(distinctiveness, points, order=0))[members].mean()
        for points, members in zip(positions.swapaxes(0, 1), took_part.T, strict=True)
    ]
    return RoiOptimization(
        rois,
        summary,
        energies[len(names) :].reset_index(drop=True),
        outside_check(names, [result.held_out for result in tested]),
        _model(summary, surveys, results, settings),
        distinctiveness,
    )


def search_rois(
    subjects: Sequence[str],
    names: Sequence[str],
    settings: CandidateSettings,
    survey: Callable[[Container[int]], Sequence[Survey]],
    place: Callable[[Sequence[SubjectPlan]], Sequence[SubjectResult]],
    *,
    seed: int,
) -> RoiOptimization:
    """Survey the subjects, search and test the ROIs `names` in the group, and place them.

    The caller decides where each subject's work runs. `survey` must call `survey_subject` for each,
    given the numbers of those that are tested, and `place` must call `place_subject` on each plan.
    """
    surveys = survey(tested_subjects(len(subjects), seed))
    plans, tests = search_group(surveys, names, subjects, settings, seed=seed)
    return summarize_group(names, subjects, surveys, tests, place(plans), settings, seed=seed)


def optimize_rois(
    subjects: Sequence[SurfaceTracts],
    starts: Array,
    names: Sequence[str],
    settings: CandidateSettings,
    *,
    seed: int = 0,
) -> RoiOptimization:
    """Run `search_rois` on subjects in memory, from (ROIs, 3) or (subjects, ROIs, 3) `starts`."""
    starts = np.broadcast_to(np.asarray(starts, dtype=float), (len(subjects), len(names), 3))
    return search_rois(
        [f"subject {n}" for n in range(1, len(subjects) + 1)],
        names,
        settings,
        lambda tested: [
            survey_subject(tracts, starts[n], settings, number=n, tested=n in tested)
            for n, tracts in enumerate(subjects)
        ],
        lambda plans: [place_subject(t, p, settings) for t, p in zip(subjects, plans, strict=True)],
        seed=seed,
    )
