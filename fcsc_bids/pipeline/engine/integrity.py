"""What is read must be what was recorded."""

from collections.abc import Iterable
from pathlib import Path

from fcsc_bids.bids.ownership import OutputTree
from fcsc_bids.bids.records import GROUP, Record
from fcsc_bids.bids.stamps import load_hashes, save_hashes
from fcsc_bids.errors import UserError
from fcsc_bids.findings import listed
from fcsc_bids.formats.files import lacks_content

_HASHES = f"{GROUP}/log/hashes.cache"


def recall_hashes(root: Path) -> None:
    """Take up the hashes that the group level kept of files that were copied or touched."""
    load_hashes(root / _HASHES)


def remember_hashes(root: Path) -> None:
    """Keep this process's hashes for `recall_hashes`. The group must be locked."""
    if (root / _HASHES).exists() and not load_hashes(root / _HASHES):
        OutputTree(root).keep([_HASHES])
    save_hashes(root / _HASHES)


def damaged_files(records: Iterable[Record]) -> list[str]:
    """The outputs of these steps that are not as they were written, as paths from the root.

    A missing table counts. A missing image does not, since users delete or drop those to save
    space: a step that needs one says so.
    """
    return [
        name
        for record in records
        if record.done
        for name in record.outputs.values()
        if (name.endswith(".tsv") or _has_content(record.root / name))
        and not record.written[name].matches(record.root / name)
    ]


def _has_content(path: Path) -> bool:
    return path.exists() and not lacks_content(path)


def damage_error(root: Path, damaged: list[str]) -> UserError:
    """The error that names these files, and how to mend them."""
    owners = sorted({name.partition("/")[0] for name in damaged if name.startswith("sub-")})
    level = "group" if damaged[0].startswith(GROUP) else "participant"
    remedy = f"Restore them, or run the {level} level again"
    remedy += f" for {listed(owners)}." if owners else "."
    if lacks_content(root / damaged[0]):
        remedy = "Fetch their content with `datalad get`."
    fault = f"holds files that are missing or not as they were written ({listed(damaged, 3)})"
    return UserError(root, fault, remedy)


def require_intact(root: Path, records: Iterable[Record]) -> None:
    """Raise a `UserError` if these steps have `damaged_files`."""
    if damaged := damaged_files(records):
        raise damage_error(root, damaged)
