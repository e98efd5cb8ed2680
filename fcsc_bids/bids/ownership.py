"""The one rule for files in an output folder: only what we wrote is replaced or removed.

A file is ours if a record of ours lists it with the content that it has now. Any other that
stands in the way, such as the user's own or one of ours that was edited, is moved to a folder of
kept files, which nothing ever clears. Steps, tools and the files at the root all go through here.
"""

import logging
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from os.path import lexists
from pathlib import Path

from fcsc_bids.bids.stamps import Stamp
from fcsc_bids.findings import listed

_log = logging.getLogger("fcsc_bids")
UNVERIFIED = Stamp(0, 0, "unverified")  # an earlier release listed the file, but not its content


def superseded_path(folder: Path, relative: str) -> Path:
    """The path of a superseded file within its `earlier` folder.

    The hidden folder keeps it from pybids and the shell, and the ending from any search by name.
    """
    return folder / ".files" / f"{relative}.earlier"


def staged_files(staging: Path) -> dict[str, Stamp]:
    """The stamp of every file under `staging`, by its path from there, in order."""
    paths = sorted(path for path in staging.rglob("*") if path.is_file())
    return {path.relative_to(staging).as_posix(): Stamp.of(path) for path in paths}


def move(source: Path, target: Path) -> None:
    """Move a file, making the folders that it needs."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(source, target)


def remove_empty_folders(root: Path, files: Iterable[str]) -> None:
    """Remove the folders of these former files that are now empty, up to but not `root`."""
    for folder in sorted({f for name in files for f in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (root / folder).rmdir()


@dataclass(frozen=True)
class OutputTree:
    """An output folder. Every name is a path from `root`, as is `kept`."""

    root: Path
    kept: str = "sourcedata/kept"  # BIDS tools do not look in sourcedata

    def keep(self, names: Iterable[str]) -> None:
        """Move files that are not ours out of the way, and say so."""
        for name in (names := list(names)):
            endings = (f".kept-{number}" if number > 1 else ".kept" for number in count(1))
            places = (self.root / self.kept / f"{name}{ending}" for ending in endings)
            move(self.root / name, next(place for place in places if not lexists(place)))
        if names:
            _log.warning(
                "Not written by fcsc-bids, or changed since: %s. Moved to %s, ending in .kept.",
                listed(names),
                self.root / self.kept,
            )

    def withdraw(
        self, written: Mapping[str, Stamp], aside: Callable[[str], Path] | None = None
    ) -> None:
        """Free the names of files that we wrote: each moves to `aside(name)`, or else is deleted.

        One that is no longer as `written` is kept.
        """
        inside = [n for n in written if not Path(n).is_absolute() and ".." not in Path(n).parts]
        changed = []
        for name in inside:
            if not lexists(path := self.root / name):
                continue
            if not (written[name].matches(path) or (aside and written[name] == UNVERIFIED)):
                changed.append(name)
            elif aside:
                move(path, aside(name))
            else:
                path.unlink()
        self.keep(changed)
        remove_empty_folders(self.root, inside)

    def install(
        self,
        files: Mapping[str, Stamp],
        source: Callable[[str], Path],
        is_ours: Callable[[str], bool] = lambda name: False,
    ) -> dict[str, Stamp]:
        """Move each of `files` from `source(name)` to its name, and return their stamps there.

        What stands there is kept, unless it has the same content or `is_ours`.
        """
        folders = {folder.as_posix() for name in files for folder in Path(name).parents[:-1]}
        self.keep(f for f in sorted(folders) if (self.root / f).is_file())
        self.keep(
            name
            for name, stamp in files.items()
            if lexists(self.root / name) and not (stamp.matches(self.root / name) or is_ours(name))
        )
        for name in files:
            move(source(name), self.root / name)
        return {name: Stamp.trusting(self.root / name, s.sha256) for name, s in files.items()}
