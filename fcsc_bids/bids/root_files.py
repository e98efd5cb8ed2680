"""The derivatives' files that belong to no step: the atlases, the methods text and the versions."""

import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from fcsc_bids.bids.locks import locked
from fcsc_bids.bids.ownership import UNVERIFIED, OutputTree, staged_files, superseded_path
from fcsc_bids.bids.records import digest_of
from fcsc_bids.bids.stamps import Stamp
from fcsc_bids.errors import UserError
from fcsc_bids.formats.files import make_folder
from fcsc_bids.formats.text import read_json, write_json

_LEDGER = "logs/written.json"  # each file's hash
_BEFORE_VERSION_3 = ("logs/CITATION.*", "logs/versions.json", "atlas-*.json", "tpl-*/anat/*")


def _hashes(root: Path) -> dict[str, str]:
    with suppress(UserError):
        return read_json(root / _LEDGER)
    if not (root / "dataset_description.json").exists():
        return {}
    found = (path for pattern in _BEFORE_VERSION_3 for path in root.glob(pattern))
    return {path.relative_to(root).as_posix(): UNVERIFIED.sha256 for path in found}


def changed_root_files(root: Path, names: Iterable[str]) -> list[str]:
    """The files among `names` that are missing, or not as they were written."""
    hashes = _hashes(root)
    return [
        name
        for name in names
        if not (found := Stamp.of(root / name).sha256)
        or hashes.get(name) not in (None, UNVERIFIED.sha256, found)
    ]


@contextmanager
def root_files(root: Path) -> Iterator[Path]:
    """A folder that stands for `root`: what is written there takes its place when the block ends.

    Jobs take turns within the block.
    """
    make_folder(root)
    make_folder(root / "logs")
    staging, tree = root / "logs" / f".staging-{uuid.uuid4().hex}", OutputTree(root)
    with locked(root / "logs" / ".lock", str(root / "logs")) as alone:
        hashes = _hashes(root)
        if not (root / _LEDGER).exists():
            write_json(root / _LEDGER, hashes)
        for abandoned in root.glob("logs/.staging-*") if alone else ():
            shutil.rmtree(abandoned, ignore_errors=True)
        try:
            yield staging
            staged = staged_files(staging)
            new = {name: s for name, s in staged.items() if not s.matches(root / name)}
            unverified = {n: UNVERIFIED for n in new if hashes.get(n) == UNVERIFIED.sha256}
            folder = root / "logs" / "earlier" / digest_of(new)[:10]
            tree.withdraw(unverified, partial(superseded_path, folder))
            # Replaced in one move, since other jobs may be reading them.
            tree.install(
                new, staging.joinpath, lambda name: Stamp.of(root / name).sha256 == hashes.get(name)
            )
            if (now := hashes | {name: s.sha256 for name, s in staged.items()}) != hashes:
                write_json(root / _LEDGER, dict(sorted(now.items())))
        finally:
            shutil.rmtree(staging, ignore_errors=True)
