"""Which flags were given, and which of them a level never looks at."""

from argparse import ArgumentParser, Namespace
from typing import Any

from fcsc_bids.findings import collecting
from fcsc_bids.formats.text import plain
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.participant.idle_flags import note_no_effect

# Scripts written for other BIDS Apps pass these at every level.
_CUSTOMARY = {"notrack", "skip_bids_validation", "verbose"}


class WatchedOptions(Namespace):
    """Parsed flags that remember which of them have been read.

    `given_flags` are those that differ from their defaults, with `--ignore X` for each X.
    """

    def __init__(self, parser: ArgumentParser, parsed: Namespace) -> None:
        self._values = vars(parsed)
        self._unread = {
            action.dest: max(action.option_strings[:2], key=lambda flag: flag.startswith("--"))
            for action in parser._actions
            if action.option_strings
            and action.dest in self._values.keys() - _CUSTOMARY
            and plain(self._values[action.dest]) != plain(action.default)
        }
        ignored = (f"--ignore {step}" for step in parsed.ignore)
        self.given_flags = frozenset({*self._unread.values(), *ignored})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(name)
        self._unread.pop(name, None)
        return self._values[name]

    def warn_of_unread(self, where: str) -> None:
        """Name the given flags that no setting has read. `where` is as "at the group level"."""
        with collecting() as findings:
            note_no_effect(list(self._unread.values()), f" {where}")
        progress.show(findings)
