"""Keeping a large group's neighbourhoods on disk. The search needs one ROI's at a time."""

import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

from fcsc_bids.networks.roi_optimization.neighbourhoods import Neighbourhood
from fcsc_bids.networks.roi_optimization.optimize import Survey


@dataclass(frozen=True, eq=False)
class _Stored(Sequence[Neighbourhood | None]):
    """Neighbourhoods at `positions` in a `file` that has no name and is this process's own."""

    file: IO[bytes]
    positions: list[int]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, number: Any) -> Any:
        self.file.seek(self.positions[number])
        return pickle.load(self.file)


def stored(survey: Survey, file: IO[bytes]) -> Survey:
    """The same survey, with its neighbourhoods appended to `file` and read from there."""

    def appended(neighbourhoods: Sequence[Neighbourhood | None]) -> _Stored:
        positions = []
        for around in neighbourhoods:
            positions.append(file.seek(0, os.SEEK_END))
            pickle.dump(around, file)
        return _Stored(file, positions)

    return replace(
        survey,
        rois=appended(survey.rois),
        unrelated=appended(survey.unrelated),
        training=appended(survey.training),
        direction_free=appended(survey.direction_free),
    )
