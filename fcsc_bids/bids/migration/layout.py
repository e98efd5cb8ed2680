"""The layout of superseded files before format version 3."""

from pathlib import Path

from fcsc_bids.bids.ownership import move, remove_empty_folders, superseded_path
from fcsc_bids.bids.records import read_record


def hide_older_layout(root: Path, owner: str) -> None:
    """Move an owner's superseded files from where pybids and globs would find them."""
    for path in (root / owner / "earlier").glob("*/record.json"):
        if record := read_record(root, path):
            names = [name.removeprefix(f"{owner}/") for name in (*record.written, path.name)]
            for name in names:
                for old in (path.parent / name, path.parent / f"{name}.earlier"):
                    if old.is_file():
                        move(old, superseded_path(path.parent, name))
            remove_empty_folders(path.parent, names)
