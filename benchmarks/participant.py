"""The app on `philips-3mod`, with default settings and its report.

Steps run side by side, so their shares add up to more than the whole.
"""

import resource
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import DATA, Cost, command, row
from fcsc_bids.bids.records import Records

_SCAN = DATA / "scans/philips-3mod"


def _rerun_among(subjects: int, folder: Path) -> Cost:
    """The others are links to the one subject's folder."""
    raw = folder / f"raw{subjects}"
    shutil.copytree(_SCAN, raw)
    for number in range(2, subjects + 1):
        (raw / f"sub-{number:05d}").symlink_to("sub-01")
    return command("fcsc-bids {} out participant --participant-label 01", raw, folder=folder)


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    ours = command("fcsc-bids {} out participant", _SCAN, folder=folder)
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    disk = sum(path.stat().st_size for path in (folder / "out/sub-01").rglob("*")) / 1e6
    job = f"The participant level ({used:.0f} core-seconds; writes {disk:.0f} MB)"
    yield row(job, ours, "", "", target="under 4 GB", met=ours.peak_mb < 4000)
    for step in sorted(Records(folder / "out", "sub-01").current(), key=lambda step: -step.seconds):
        if step.seconds > 0.03 * ours.seconds:
            share = f"{step.seconds / ours.seconds:.0%} of the run"
            cells = f"Step: {step.title}", Cost(step.seconds), "", share
            target = "under 10%" if step.kind == "report" else ""
            yield row(*cells, target=target, met=step.seconds < 0.1 * ours.seconds)

    few, many = (_rerun_among(subjects, folder) for subjects in (10, 10_000))
    share, ratio = few.seconds / ours.seconds, many.seconds / few.seconds
    cells = "A rerun with nothing changed", few, "the first run", f"{share:.1%} of its time"
    yield row(*cells, target="under 5%", met=share < 0.05)
    cells = "That rerun among 10,000 subjects", many, "among 10", f"{ratio:.2f} times the time"
    yield row(*cells, target="about the same", met=ratio < 1.25)
