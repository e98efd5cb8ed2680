"""The Biobank-size subject with default settings and its report, on all cores and on one.

The run on one core lies between two on all, whose mean is taken, so that a drift in the machine's
speed cancels.
"""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.large_subjects import BIOBANK, write_subject
from benchmarks.measure import CORES, Cost, apart, command, row


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    apart(write_subject, folder / "biobank", BIOBANK)
    before, one, after = (
        command(f"fcsc-bids biobank {name} participant --nprocs {cores}", folder=folder)
        for name, cores in (("before", CORES), ("alone", 1), ("after", CORES))
    )
    ours = Cost((before.seconds + after.seconds) / 2, max(before.peak_mb, after.peak_mb))
    job = f"On {CORES} cores ({Cost(before.seconds)} and {Cost(after.seconds)})"
    ratio = one.seconds / ours.seconds
    cells = job, ours, f"one core: {one}", f"{ratio:.2f} times faster"
    yield row(*cells, target="1.7 or more on 2", met=ratio >= 1.7)
