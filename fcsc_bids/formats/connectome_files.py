"""Which files of a folder of plain tables are a subject's series and streamline counts."""

import re
from collections import defaultdict
from pathlib import Path

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import listed, note

_TABLE = re.compile(r"([^.].*)\.(tsv|csv|txt)(\.gz)?", re.IGNORECASE)
_ENTITIES = r"([_.-](run|ses|task|acq|dir)-?[a-z0-9+]+)*"
_SESSION = re.compile(r"(?:^|_)ses-([A-Za-z0-9+]+)[_.]", re.IGNORECASE)


def _tables_in(folder: Path) -> dict[str, list[Path]]:
    """The tables by their names, in lower case and without their endings. TSV comes first."""
    found = defaultdict(list)
    for path in sorted(folder.iterdir(), key=lambda p: (".tsv" not in p.name.lower(), p.name)):
        if name := _TABLE.fullmatch(path.name):
            found[name[1].lower()].append(path)
    return dict(sorted(found.items()))


def regions_file(folder: Path) -> Path:
    """The folder's `regions.tsv`, in any case and with any table's ending."""
    return _tables_in(folder).get("regions", [folder / "regions.tsv"])[0]


def subject_folders(folder: Path) -> list[Path]:
    """Each `sub-*` folder, by name."""
    similar = sorted(path for path in folder.glob("[Ss][Uu][Bb]*") if path.is_dir())
    if not (subjects := [path for path in similar if path.name.startswith("sub-")]):
        remedy = "Give each subject a folder of its tables, named as in sub-01."
        raise UserError(folder, "has no sub-* folder", remedy, ExitCode.MISSING_INPUT)
    if others := [path.name for path in similar if path not in subjects]:
        seen = f"These folders do not start with sub-: {listed(others)}."
        note("warning", seen, "They were not read; rename any that is a subject's.", folder)
    return subjects


def _chosen_in(folder: Path, kind: str) -> list[Path]:
    """Tables whose names end in `kind`, or in entities after it; with none, all that hold it."""
    tables = {name: paths for name, paths in _tables_in(folder).items() if kind in name}
    chosen = [name for name in tables if re.search(f"{kind}{_ENTITIES}$", name)]
    if not chosen and len(tables) > 1:
        names = listed([paths[0].name for paths in tables.values()])
        if kind == "streamlines":
            remedy = f"End the name of each table of counts in {kind}.tsv."
            raise UserError(folder, f"has {names}, which may not all be counts", remedy)
        done = f"All were taken as runs. If only some are, end their names in {kind}.tsv."
        note("warning", f"There are several tables of series: {names}.", done, folder)
    return [tables[name][0] for name in chosen or tables]


def tables_of(subject: Path, kind: str) -> list[tuple[str, Path]]:
    """Each table of `timeseries` or `streamlines`, after its session: `ses-*`, or ""."""
    sessions = sorted(path for path in subject.glob("[Ss][Ee][Ss]-*") if path.is_dir())
    paths = [path for folder in (*sessions, subject) for path in _chosen_in(folder, kind)]
    unread = [
        path.relative_to(subject).as_posix()
        for path in sorted(subject.rglob("[!.]*"))
        if kind in path.name.lower() and path.is_file() and path not in paths
        if path.suffix != ".json" and (not paths or _TABLE.fullmatch(path.name))
    ]
    if unread:
        done = (
            f"To be read, a table is named as in run-2_{kind}.tsv, and lies in the subject's "
            "folder or in a ses-* folder."
        )
        note("warning", f"{subject.name} has files that were not read: {listed(unread)}.", done)
    return [(_session_of(path, subject), path) for path in paths]


def _session_of(path: Path, subject: Path) -> str:
    if path.parent != subject:
        return f"ses-{path.parent.name[4:]}"
    return f"ses-{named[1]}" if (named := _SESSION.search(path.name)) else ""
