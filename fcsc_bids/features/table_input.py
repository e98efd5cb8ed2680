"""A folder of regional series and streamline counts, as the tools of a group are given it."""

from argparse import Namespace
from dataclasses import dataclass

from fcsc_bids.arrays import Array
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.arguments import Options
from fcsc_bids.functional.confounds import cosine_basis
from fcsc_bids.functional.denoising import HIGH_PASS
from fcsc_bids.functional.timing import REPETITION_TIME
from fcsc_bids.networks.awfc.subject import clean_series

ONLY_CENTROIDS = "The regions are known only by their centroids."


@dataclass(frozen=True)
class Cleaning:
    """What is removed from regional series that come as tables."""

    repetition_time: float | None
    high_pass_hz: float
    global_signal: bool

    def __call__(self, series: Array) -> Array:
        """Clean one run's (volumes, regions)."""
        if self.repetition_time is None:
            raise UserError(
                "--tr",
                "is needed with a folder of series",
                "Give the repetition time.",
                ExitCode.USAGE,
            )
        drifts = cosine_basis(len(series), self.repetition_time, self.high_pass_hz)
        return clean_series(series, drifts, global_signal=self.global_signal)

    def describe(self) -> str:
        """Say what is removed, for the methods text."""
        removed = ["the mean over regions"] if self.global_signal else []
        if self.high_pass_hz > 0:
            removed.append(f"frequencies under {self.high_pass_hz:g} Hz")
        return (
            f"Regression removed {' and '.join(removed)} from the regional series."
            if removed
            else ""
        )


def add_table_options(options: Options, *, required: bool) -> None:
    """Add a folder of regional series and counts, and the flags that say how series are cleaned."""
    tables = "regions.tsv, and sub-*/ with *timeseries.tsv and *streamlines.tsv"
    options.file("folder", "DIR", tables, nargs=None if required else "?")
    options.setting(REPETITION_TIME, "--tr", required=required)
    options.setting(HIGH_PASS, "--high-pass")
    options.flag("--keep-global-signal", help="do not remove the mean over regions")


def read_cleaning(a: Namespace) -> Cleaning:
    """Read the flags that `add_table_options` adds."""
    return Cleaning(a.tr, a.high_pass, not a.keep_global_signal)
