"""A numeric setting's default, range and help, which the app, the tools and the API share."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Generic, TypeVar

Default = TypeVar("Default")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Setting(Generic[Default]):
    """A number from `low` to `high`. It must be whole if its default is an `int`."""

    default: Default
    low: float
    high: float = math.inf
    _: KW_ONLY
    metavar: str = "N"
    help: str = ""
    or_zero: bool = False  # 0 is taken too, and turns the method off

    @property
    def whole(self) -> bool:
        """Whether only integers are taken."""
        return isinstance(self.default, int)

    def allows(self, value: object) -> bool:
        """Whether `value` is a number of the right kind within the range."""
        if not isinstance(value, Integral if self.whole else Real):
            return False
        return self.low <= float(value) <= self.high or (self.or_zero and value == 0)

    def describe(self) -> str:
        """Say what is allowed, as in "a whole number from 1 to 90"."""
        low, high = f"{self.low:.12g}", f"{self.high:.12g}"
        span = f"of {low} or more" if self.high == math.inf else f"from {low} to {high}"
        return f"a {'whole ' * self.whole}number {span}{', or 0' * self.or_zero}"

    def check(self, value: Value, name: str) -> Value:
        """Return the value of the API's argument `name`, or raise `ValueError`."""
        if not self.allows(value):
            raise ValueError(f"{name} must be {self.describe()}, not {value!r}.")
        return value
