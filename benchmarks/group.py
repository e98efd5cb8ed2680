"""The group level on copies of the subject of `philips-3mod`."""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import DATA, Cost, command, row

_SCAN = DATA / "scans/philips-3mod"


def _group_of(subjects: int, folder: Path) -> Cost:
    """Every subject's records point at the one subject's files."""
    for path in (folder / "out/sub-01/log").glob("*.json"):
        record = json.loads(path.read_text())
        for name in (f"sub-{number:04d}" for number in range(2, subjects + 1)):
            linked = json.dumps({key: record[key] for key in ("needs", "settings", "result")})
            own = record | json.loads(linked.replace("sub-01/", f"{name}/")) | {"owner": name}
            (folder / "out" / name / "log").mkdir(parents=True, exist_ok=True)
            (folder / "out" / name / "log" / path.name).write_text(json.dumps(own))
    return command("fcsc-bids {} out group --no-rois --coupling-nulls 0", _SCAN, folder=folder)


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    command("fcsc-bids {} out participant", _SCAN, folder=folder)
    job = "The group level, 1,000 subjects, with `--no-rois --coupling-nulls 0`"
    yield row(job, _group_of(1000, folder), "", "")
