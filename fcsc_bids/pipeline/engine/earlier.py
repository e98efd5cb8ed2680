"""Results that a rerun superseded or left out: they leave their names, and are kept aside.

Each goes to a folder of its own under the owner's `earlier`, with its record. If it is asked for
again, with the same code, settings and inputs, it is brought back rather than computed.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from fcsc_bids.bids.ownership import OutputTree, remove_empty_folders, superseded_path
from fcsc_bids.bids.records import Record, Records, read_record
from fcsc_bids.errors import ExitCode
from fcsc_bids.findings import Finding

_RECORD = "record.json"
_INTERRUPTED = Finding(
    "error", "The run stopped while this step's files were being moved.", "Run it again."
)


def mark_interrupted(record: Record) -> None:
    """While its files move, a finished record would vouch for a mix of old and new."""
    replace(
        record, status="failed", digest="", exit_code=ExitCode.TRY_AGAIN, findings=[_INTERRUPTED]
    ).save()


def folder_for(record: Record) -> Path:
    """The folder in which a result is kept once it is set aside."""
    return record.root / record.owner / "earlier" / f"{record.name}_{record.recipe[:10]}"


def _place(folder: Path, owner: str, relative: str) -> Path:
    return superseded_path(folder, relative.removeprefix(f"{owner}/"))


def _places(record: Record) -> Callable[[str], Path]:
    return partial(_place, folder_for(record), record.owner)


def install(record: Record, source: Callable[[str], Path]) -> Record:
    """Move a step's files into place from `source(name)`. Returns the record, yet to be saved."""
    others = cache(lambda: Records(record.root, record.owner).by_key.values())

    def is_another_steps(name: str) -> bool:
        stamps = (other.written[name] for other in others() if name in other.written)
        return any(stamp.matches(record.root / name) for stamp in stamps)

    mark_interrupted(record)
    written = OutputTree(record.root).install(record.written, source, is_another_steps)
    return replace(record, written=written)


def withdraw(record: Record, *, keep: bool, spared: Collection[str] = ()) -> None:
    """Take a record and its files out of the derivatives: aside if `keep`, or else for good.

    `spared` are the paths that another step has since written.
    """
    place = _places(record)
    if keep and record.written and _INTERRUPTED not in record.findings:
        record.save(place(_RECORD))
    mark_interrupted(record)
    own = {name: stamp for name, stamp in record.written.items() if name not in spared}
    # The copy of the record is there also when a killed run had begun to set it aside.
    OutputTree(record.root).withdraw(own, place if place(_RECORD).exists() else None)
    record.path.unlink()


def find_earlier(wanted: Record) -> Record | None:
    """The record of a whole result that was set aside, and has the recipe of `wanted`."""
    place = _places(wanted)
    found = read_record(wanted.root, place(_RECORD))
    if found is None or not found.done or not found.serves_for(wanted):
        return None
    return found if all(s.matches(place(name)) for name, s in found.written.items()) else None


def restore(record: Record) -> Record:
    """Bring back what `find_earlier` found. Returns its record as it now stands."""
    place = _places(record)
    (restored := install(record, place)).save()
    place(_RECORD).unlink()
    emptied = (place(name).relative_to(record.root) for name in (_RECORD, *record.written))
    remove_empty_folders(record.root, map(str, emptied))
    return restored
