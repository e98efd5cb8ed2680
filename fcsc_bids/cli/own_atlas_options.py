"""The values of `--subject-atlas` and `--subject-atlas-table`."""

import argparse
import re
from pathlib import Path

from fcsc_bids.bids.own_atlas import SUBJECT, OwnAtlas
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.arguments import key_and_value, path
from fcsc_bids.resources.atlases import DEFAULT_ATLAS, Atlas

_RESERVED = ("ica", "task", "awfc", DEFAULT_ATLAS.lower())


def name_and_pattern(text: str) -> tuple[str, Path]:
    """NAME=PATTERN."""
    name, pattern = key_and_value(text)
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise argparse.ArgumentTypeError(f"the name '{name}' may have only letters and digits")
    if SUBJECT not in pattern:
        raise argparse.ArgumentTypeError(f"'{pattern}' needs {SUBJECT} where the label goes")
    if f"{SUBJECT}*" in pattern or f"*{SUBJECT}" in pattern:
        raise argparse.ArgumentTypeError(f"a * beside {SUBJECT} would match other subjects' files")
    return name, path(pattern)


def own_atlas(a: argparse.Namespace) -> OwnAtlas | None:
    """None without the flag."""
    if a.subject_atlas:
        name, pattern = a.subject_atlas
        return OwnAtlas(name, pattern, a.subject_atlas_table)
    if a.subject_atlas_table:
        remedy = "Add --subject-atlas NAME=PATTERN."
        raise UserError("--subject-atlas-table", "has no label images", remedy, ExitCode.USAGE)
    return None


def with_own_atlas(atlases: list[Atlas], own: OwnAtlas | None) -> list[Atlas]:
    """The template's atlases, and then the subjects' own."""
    if own is None:
        return atlases
    if own.name.lower() in (*_RESERVED, *(atlas.name.lower() for atlas in atlases)):
        remedy = "Give --subject-atlas another."
        raise UserError(f"The name {own.name}", "is that of another atlas", remedy, ExitCode.USAGE)
    return [*atlases, own.without_places()]
