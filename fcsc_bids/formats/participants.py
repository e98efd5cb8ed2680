"""`participants.tsv` and `sessions.tsv`, as people keep them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.errors import UserError
from fcsc_bids.findings import listed, note
from fcsc_bids.formats.tables import MISSING, Table, parse_numbers, read_table
from fcsc_bids.formats.text import read_json
from fcsc_bids.networks.statistics.columns import Column
from fcsc_bids.networks.statistics.formula import column_key, quoted

_ALIASES = {
    "participant_id": ("participant", "subject_id", "subject", "sub_id", "sub", "id"),
    "session_id": ("session", "ses"),
}
_NO_CATEGORY = {*MISSING, "-", "--", "?", ".", "n.a.", "n/d"} - {"none"}  # a drug can be "none"
_NO_NUMBER = _NO_CATEGORY | {"none", "unknown", "missing"}
_SPELLED_OUT = {  # as BIDS spells sex and handedness, and as forms spell an answer
    word[0]: word
    for word in ("male", "female", "other", "left", "right", "ambidextrous", "yes", "no")
}
_MOST_BANDS = 8  # "10 mg" is a category; with more of them, they are amounts
_BAND = re.compile(
    r"[\d.,]+\s*(-|\u2013|to)\s*[\d.,]+\s*\w*|[<>\u2264\u2265]=?\s*[\d.,]+|[\d.,]+\s*\+"
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[<>~$€£(]?\s*[+-]?[.,]?\d")


@dataclass(frozen=True)
class Cell:
    """A value as it was written, and where."""

    text: str
    path: Path
    line: int


@dataclass(frozen=True, eq=False)
class Phenotypes:
    """Cells by column, then by (participant, session); the session is "" for a whole subject."""

    cells: dict[str, dict[tuple[str, str], Cell]]
    listed: set[str]  # subjects with data who have a row
    without_data: list[str]  # people in the tables who have no data
    categorical: set[str]  # columns whose sidecar gives `Levels`
    with_units: set[str]  # and those for which it gives `Units`

    def column(self, name: str, scans: Sequence[tuple[str, str]], *, factor: bool) -> Column:
        """Numbers or categories for these scans; a session's value comes before its subject's."""
        column = self.cells[name]
        cells = []
        for participant, session in scans:
            found = (column.get((participant, session)), column.get((participant, "")))
            cells.append(next((c for c in found if c and c.text.lower() not in _NO_CATEGORY), None))
        texts = {cell.text for cell in cells if cell and cell.text.lower() not in _NO_NUMBER}
        numbers = sum(bool(_STARTS_AS_NUMBER.match(text)) for text in texts)
        plain = sum(bool(_NUMBER.fullmatch(text)) for text in texts)
        amounts = (plain > 0 and 2 * numbers >= len(texts)) or numbers == len(texts) > _MOST_BANDS
        bands = all(_BAND.fullmatch(text) for text in texts)
        places = [(str(c.path), f"on line {c.line}") if c else ("", "") for c in cells]
        if factor or name in self.categorical or bands or not amounts:
            return Column(pd.Series(_categories(name, cells), dtype=object), places)
        return Column(pd.Series(_numbers(name, cells)), places, name in self.with_units)


def _number(name: str, cell: Cell) -> str:
    if name == "age" and cell.text == "89+":
        note("info", "Ages are given as 89+.", "They were taken as 89.", cell.path)
        return "89"
    if not _NUMBER.fullmatch(cell.text):
        raise UserError(
            cell.path,
            f"has '{cell.text[:40]}' under {name} on line {cell.line}, where a number should be",
            f"Correct it, or write n/a. If the column holds categories, write C({quoted(name)}) in "
            "the design.",
        )
    return cell.text


def _numbers(name: str, cells: list[Cell | None]) -> Array:
    filled = {n: c for n, c in enumerate(cells) if c and c.text.lower() not in _NO_NUMBER}
    texts = np.array([_number(name, cell) for cell in filled.values()], dtype=object)
    lines, path = np.array([c.line for c in filled.values()]), next(iter(filled.values())).path
    values = np.full(len(cells), np.nan)
    values[list(filled)] = parse_numbers(texts, lines, path, allow_missing=False)
    return values


def _category_keys(texts: set[str]) -> dict[str, str]:
    """One key for the spellings of each category: any case or spacing, and L beside left."""
    keys = {
        text: re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(text.casefold().split())) for text in texts
    }
    present = set(keys.values())
    longer = {letter: word for letter, word in _SPELLED_OUT.items() if word in present}
    return {text: longer.get(key, key) for text, key in keys.items()}


def _note_abbreviations(name: str, levels: Iterable[str]) -> None:
    """A letter beside a word that starts with it may be that word, or may be another category."""
    words = {level[0].casefold(): level for level in levels if len(level) > 2 and level.isalpha()}
    for letter in (level for level in levels if level.casefold() in words):
        seen = f"The column {name} has both {letter} and {words[letter.casefold()]}."
        note(
            "warning", seen, "They were taken as two categories: spell them alike if they are one."
        )


def _categories(name: str, cells: list[Cell | None]) -> list[str | None]:
    """Each cell's category, under the commonest of its spellings."""
    keys = _category_keys({cell.text for cell in cells if cell})
    spellings: dict[str, Counter[str]] = {}
    for cell in filter(None, cells):
        spellings.setdefault(keys[cell.text], Counter())[cell.text] += 1
    chosen = {key: max(sorted(found), key=found.__getitem__) for key, found in spellings.items()}
    for key, found in spellings.items():
        if len(found) > 1:
            seen = f"The column {name} has {listed(sorted(found))}."
            note("info", seen, f"All were taken as {chosen[key]}.")
    _note_abbreviations(name, chosen.values())
    return [chosen[keys[cell.text]] if cell else None for cell in cells]


class _Labels:
    """Finds a label among those with data, with or without its prefix, case or leading zeros."""

    def __init__(self, prefix: str, names: Iterable[str]) -> None:
        self._prefix, self._names = prefix, {name for name in names if name}
        self._loosely: dict[str, list[str]] = {}
        for name in sorted(self._names):
            self._loosely.setdefault(self._loose(name), []).append(name)

    def _bare(self, text: str) -> str:
        return re.sub(rf"^{self._prefix}[-_]", "", text, flags=re.IGNORECASE)

    def _loose(self, text: str) -> str:
        return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", self._bare(text).casefold())

    def find(self, text: str, written: set[str], path: Path, line: int) -> str | None:
        """`written` is the whole column: a label that it has exactly is not matched loosely."""
        for name in (text, self._bare(text), f"{self._prefix}-{self._bare(text)}"):
            if name in self._names:
                return name
        found = [n for n in self._loosely.get(self._loose(text), []) if n not in written]
        if len(found) > 1:
            fault = f"has '{text}' on line {line}, which could be {' or '.join(found)}"
            raise UserError(path, fault, "Write the label in full.")
        return found[0] if found else None


def _keys(
    table: Table, scans: Sequence[tuple[str, str]], owner: str | None
) -> list[tuple[str | None, str | None]]:
    """Each row's participant and session; None for one that has no data."""

    def matched(column: str, labels: _Labels) -> list[str | None]:
        written = set(texts := table.text(column))
        rows = zip(texts, table.lines, strict=True)
        return [labels.find(text, written, table.path, line) for text, line in rows]

    people: Sequence[str | None] = [owner] * len(table)
    if owner is None:
        people = matched("participant_id", _Labels("sub", (name for name, _ in scans)))
    sessions: Sequence[str | None] = [""] * len(table)
    if "session_id" in table and any(session for _, session in scans):
        found = matched("session_id", _Labels("ses", (session for _, session in scans)))
        blank = [text.lower() in _NO_CATEGORY for text in table.text("session_id")]
        sessions = ["" if empty else name for name, empty in zip(found, blank, strict=True)]
    return list(zip(people, sessions, strict=True))


def _add_sidecar(found: Phenotypes, table: Path) -> None:
    sidecar = table.with_suffix(".json")
    for name, about in (read_json(sidecar) if sidecar.is_file() else {}).items():
        if isinstance(about, dict) and "Units" in about:
            found.with_units.add(column_key(name))
        elif isinstance(about, dict) and about.get("Levels"):
            found.categorical.add(column_key(name))


def _find(folder: Path, stem: str) -> Path | None:
    paths = (folder / f"{stem}{ending}" for ending in (".tsv", ".csv", ".txt"))
    return next((path for path in paths if path.exists()), None)


def phenotype_files(
    root: Path, subjects: Iterable[str], *, with_sidecars: bool = False
) -> list[Path]:
    """Those that are there: participants.tsv, sessions.tsv, and each subject's sessions.tsv."""
    found = [_find(root, "participants"), _find(root, "sessions")]
    found += [_find(root / name, f"{name}_sessions") for name in dict.fromkeys(subjects)]
    tables = [path for path in found if path]
    sidecars = dict.fromkeys(path.with_suffix(".json") for path in (*tables, root / "sessions"))
    return tables + [path for path in sidecars if with_sidecars and path.is_file()]


def _add_rows(found: Phenotypes, table: Table, keys: list[tuple[str | None, str | None]]) -> None:
    names = [column_key(name) for name in table.header]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise UserError(
                table.path, f"has {count} columns named '{name}'", "Rename or drop one."
            )
    for (participant, session), row, line in zip(keys, table.cells, table.lines, strict=True):
        if participant is None or session is None:
            continue
        found.listed.add(participant)
        for name, text in zip(names, row, strict=True):
            if not name or name in _ALIASES:
                continue
            cell = Cell(text, table.path, int(line))
            earlier = found.cells.setdefault(name, {}).setdefault((participant, session), cell)
            if earlier.path == cell.path and earlier.text.casefold() != text.casefold():
                raise UserError(
                    table.path,
                    f"has {participant} on lines {earlier.line} and {line}, with different {name}",
                    "Keep one row, or tell the rows apart in a session_id column.",
                )
            found.cells[name][participant, session] = cell


def read_phenotypes(root: Path, scans: Sequence[tuple[str, str]]) -> Phenotypes:
    """The tables under `root`, matched to the (participant, session) pairs that have data."""
    found = Phenotypes({}, set(), [], set(), set())
    for path in phenotype_files(root, (name for name, _ in scans)):
        owner = None if path.parent == root else path.parent.name
        required = [] if owner else ["participant_id"]
        if path.stem != "participants":
            required.append("session_id")
        table = read_table(path, required, aliases=_ALIASES)
        keys = _keys(table, scans, owner)
        _add_rows(found, table, keys)
        _add_sidecar(found, path)
        if owner is None:
            rows = zip(table.text("participant_id"), keys, strict=True)
            absent = [text for text, key in rows if key[0] is None]
            if len(absent) == len(table):
                has = listed([text for text in absent if text], 3) or "no participant_id"
                raise UserError(
                    path,
                    f"lists none of the subjects with data: it has {has}",
                    f"The subjects are {listed(sorted({name for name, _ in scans}), 3)}.",
                )
            found.without_data.extend(filter(None, absent))
    _add_sidecar(found, root / "sessions.tsv")
    return found
