"""Who the simulated people are, and what that does to their networks."""

from dataclasses import dataclass

AGES = (22, 74)
AGEING_NETWORK = "Default"
PATIENTS_NETWORK = "Vis"
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Covariates:
    """A row of `participants.tsv`. Sex has no effect, and serves as a null."""

    age: int = 48
    sex: str = "F"
    group: str = "control"

    @classmethod
    def of_subject(cls, number: int) -> "Covariates":
        """Covariates of subject `number`, from 1. The golden ratio spreads the ages evenly."""
        age = AGES[0] + (AGES[1] - AGES[0]) * ((0.45 + number * _GOLDEN) % 1)
        sex = "F" if (number - 1) % 4 < 2 else "M"
        return cls(round(age), sex, "control" if number % 2 else "patient")

    def shared_variance(self) -> dict[str, float]:
        """The share of a region's variance from its network, where that differs between people.

        The effects are far larger than real ones, so that a handful of subjects can show them.
        """
        ageing = (self.age - AGES[0]) / (AGES[1] - AGES[0])
        shares = {AGEING_NETWORK: 0.75 - 0.45 * ageing}
        if self.group == "patient":
            shares[PATIENTS_NETWORK] = 0.9
        return shares
