"""How a field in Hz becomes a shift in an echo-planar image."""

from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Grid


@dataclass(frozen=True, eq=False)
class PhaseEncoding:
    """The array axis of `grid` that is phase-encoded; polarity and readout time may be unknown."""

    grid: Grid
    axis: int
    polarity: int | None = None  # +1 towards rising index
    readout_time: float | None = None  # seconds

    @property
    def direction(self) -> Array:
        """The world direction of rising index, whatever the polarity."""
        return self.grid.axes[:, self.axis]

    def mm_per_hz(self, *, readout_time: float | None = None) -> float | None:
        """The shift along `direction`; None without a polarity and a readout time."""
        seconds = self.readout_time or readout_time
        if self.polarity is None or seconds is None:
            return None
        return float(self.polarity * seconds * self.grid.spacing[self.axis])

    def opposes(self, other: "PhaseEncoding") -> bool:
        """Whether the two run opposite ways in the world, to within 15 degrees."""
        signs = (self.polarity or 0) * (other.polarity or 0)
        return bool(signs * (self.direction @ other.direction) < -np.cos(np.radians(15)))
