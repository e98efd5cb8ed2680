"""A group's optimised ROIs as a model, and finding them in a new subject from its fibres alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array, Points
from fcsc_bids.findings import note
from fcsc_bids.networks.roi_optimization.candidates import Candidates, CandidateSettings
from fcsc_bids.networks.roi_optimization.optimize import KEPT_START, eligible
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps


@dataclass(frozen=True, eq=False)
class RoiModel:
    """Each ROI's mean position in the template and mean trace-map; nothing of any one subject."""

    names: list[str]
    positions: Points
    maps: TraceMaps
    settings: CandidateSettings


def mean_map(maps: TraceMaps) -> TraceMaps:
    """One map in which every subject counts alike."""
    return TraceMaps.from_counts(maps.shares.mean(axis=0, keepdims=True))


def locate(model: RoiModel, candidates: Sequence[Candidates | None]) -> tuple[Array, Array]:
    """For each ROI: the candidate most like the model, or `KEPT_START`, and its mismatch."""
    choices, distances = np.full(len(model.names), KEPT_START), np.full(len(model.names), np.nan)
    taken: list[tuple[int, Array]] = []
    for index, (name, own) in enumerate(zip(model.names, candidates, strict=True)):
        if (
            own is None
            or len(options := eligible(own, taken, model.settings.minimum_streamlines)) == 0
        ):
            note(
                "warning",
                f"There are no fibres near ROI {name}.",
                "It stays at the model's position.",
            )
            continue
        apart = own.trace_maps(options).mismatches(model.maps[[index]])[:, 0]
        best = own.centre_of_best(options, apart)
        choices[index], distances[index] = options[best], apart[best]
        taken.append((own.vertices[choices[index]], own.patch(choices[index])))
    return choices, distances
