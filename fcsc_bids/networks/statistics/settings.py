"""What a user can choose about group statistics."""

from dataclasses import dataclass, replace

from fcsc_bids.networks.statistics.design import SessionContrast

ALPHA = 0.05
DEFAULT_PERMUTATIONS = 5000
MAXIMUM_PERMUTATIONS = 100_000
DEFAULT_NBS_THRESHOLD = 3.1
DEFAULT_MIN_TIME = 120.0


@dataclass(frozen=True)
class InferenceSettings:
    """How one measure is tested. With `weighted`, a noisier person counts for less."""

    permutations: int = DEFAULT_PERMUTATIONS
    seed: int = 0
    nbs_threshold: float = DEFAULT_NBS_THRESHOLD
    weighted: bool = True


@dataclass(frozen=True)
class StatisticsSettings:
    """The model as the user typed it, the terms to test, and who and what is tested.

    `family` is a column of the covariates; None looks for `family_id`, and "none" ignores it.
    `measures` is empty for the default set. `min_time` is the shortest BOLD run, in seconds.
    """

    design: str
    tests: tuple[str, ...]
    permutations: int = DEFAULT_PERMUTATIONS
    comparison: SessionContrast = "auto"
    exclude: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    family: str | None = None
    motion: bool = True
    weighted: bool = True
    nbs_threshold: float = DEFAULT_NBS_THRESHOLD
    min_time: float = DEFAULT_MIN_TIME

    def only(self, test: str) -> "StatisticsSettings":
        """A copy of the settings that tests one term."""
        return replace(self, tests=(test,))

    def for_inference(self, seed: int) -> InferenceSettings:
        """The part that the test of each measure needs."""
        return InferenceSettings(self.permutations, seed, self.nbs_threshold, self.weighted)
