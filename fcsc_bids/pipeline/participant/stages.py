"""Letting a feature run its own steps, once a subject's scans have been processed."""

from collections.abc import Callable, Sequence

from fcsc_bids.bids.derivatives import AtlasChoice
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import all_steps
from fcsc_bids.pipeline.participant.settings import ParticipantSettings

Stage = Callable[[Runner, Sequence[AtlasChoice], ParticipantSettings], None]
_stages: list[Stage] = []


def last_stage(function: Stage) -> Stage:
    """Have the participant level call a function of `fcsc_bids.features` after its other steps."""
    _stages.append(function)
    return function


def last_stages() -> list[Stage]:
    """List those functions, in the order of their modules' names."""
    all_steps()  # imports every feature
    return sorted(_stages, key=lambda stage: stage.__module__)
