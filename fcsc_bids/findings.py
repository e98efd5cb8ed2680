"""Repairs, fallbacks and doubts, as data for the console, the sidecars and the reports."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

Severity = Literal["error", "warning", "info"]
SEVERITIES: tuple[Severity, ...] = ("error", "warning", "info")
_FOLDERS = re.compile(r"(?<![\w.:/~*)\]}<>-])(?:\.\.)?(?:/[^\s/'\"]+)+/(?=[^\s'\"])")


@dataclass(frozen=True)
class Finding:
    """What was seen and what was done, each as whole sentences."""

    severity: Severity
    seen: str
    done: str
    file: str = ""

    def __str__(self) -> str:
        text = f"{self.seen} {self.done}".strip()
        return f"{self.file}: {text}" if self.file and self.file not in text else text


@dataclass(frozen=True)
class Check:
    """A quality check with its outcome. The group level leaves out a scan that fails one."""

    name: str  # "BOLD to T1w"
    value: float | None
    passed: bool
    limit: str  # what passes, in words: "0.15 or more"
    failure: str  # what failing means, in a few words: "poor BOLD to T1w registration"


_collected: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def note(severity: Severity, seen: str, done: str, file: Path | str = "") -> None:
    """Hand a finding to the enclosing `collecting` block, from the thread that opened it.

    With no such block, as in a notebook, anything worse than "info" is a Python warning.
    Array-level code gives no `file`: the step that called it fills that in.
    """
    finding, collected = Finding(severity, seen, done, str(file)), _collected.get()
    if collected is not None:
        collected.append(finding)
    elif severity != "info":
        warnings.warn(str(finding), stacklevel=2)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """The list that findings noted within the block are added to."""
    findings: list[Finding] = []
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Order by severity, without repeats."""
    return sorted(dict.fromkeys(findings), key=lambda finding: SEVERITIES.index(finding.severity))


def without_paths(text: str, folders: Iterable[Path] = ()) -> str:
    """The text with files named from these `folders`, and any other path cut to its last name."""
    for folder in sorted((f for f in folders if f.name), key=lambda folder: -len(str(folder))):
        within = rf"(?<![\w/.-]){re.escape(str(folder))}"
        text = re.sub(rf"({within}/)|{within}(?![\w-])", partial(_shortened, folder.name), text)
    return _FOLDERS.sub("", text)


def _shortened(name: str, found: re.Match[str]) -> str:
    return "" if found[1] else name


def without_folders(
    findings: Iterable[Finding], folders: Iterable[Path], file: str = ""
) -> list[Finding]:
    """Findings that name files from their dataset's root; those that name none get `file`."""
    short = partial(without_paths, folders=list(folders))
    return worst_first(
        Finding(f.severity, short(f.seen), short(f.done), short(f.file) or file) for f in findings
    )


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 subject" and "2 subjects"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of a list that may be long."""
    return ", ".join(names[:most]) + (" and others" if len(names) > most else "")
