"""The guard against pooling subjects whose results were made in different ways."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from fcsc_bids.errors import UserError
from fcsc_bids.findings import listed, note
from fcsc_bids.pipeline.engine.declarations import Matching, Result
from fcsc_bids.pipeline.engine.fingerprint import METHOD_LIBRARIES, feature_release
from fcsc_bids.pipeline.engine.step import step_of


@dataclass(frozen=True)
class _Trait:
    """Something that must be the same for all; with a `warning`, something that should be."""

    name: str
    warning: str = ""


def _leaves(name: str, value: Any, ignoring: Sequence[str]) -> Iterator[tuple[str, Any]]:
    if name in ignoring or value is None or isinstance(value, Result):
        return
    if is_dataclass(value):
        for field in fields(value):
            yield from _leaves(field.name, getattr(value, field.name), ignoring)
    else:
        yield name, value


def _traits(result: Result) -> Iterator[tuple[_Trait, str, str]]:
    """Each with the value to compare, and the value to show. Settings come before the code."""
    record, values = result.record, result.values()
    step = step_of(record)
    title = step.title if step else record.title
    declared: dict[str, Matching] = result.declared(Matching)
    for field, matching in declared.items():
        for name, value in _leaves(field, values[field], matching.ignoring):
            # What was measured, as opposed to set, may differ in its last digits.
            text = f"{value:.3g}" if matching.warning and isinstance(value, float) else str(value)
            yield _Trait(f"{name} of the {title}", matching.warning), text, text
    for library, version in record.libraries.items():
        if library in METHOD_LIBRARIES.values():
            yield _Trait(f"the release of {library}"), feature_release(version), version
    made_by = f"'{record.title}' of fcsc-bids {record.release}, code {record.code}"
    yield _Trait(f"the method of the {title}"), record.code, made_by
    for library, version in record.libraries.items():
        warning = "They were pooled; logs/versions.json lists every version."
        yield _Trait(f"the version of {library}", warning), version, version


def check_alike(root: Path, used: Mapping[str, Sequence[Result]], *, allow_mixed: bool) -> None:
    """Refuse, or warn of, any difference among the results `used` of each subject."""
    found: dict[_Trait, dict[str, tuple[str, dict[str, None]]]] = {}
    for subject, results in used.items():
        for trait, value, shown in (trait for result in results for trait in _traits(result)):
            found.setdefault(trait, {}).setdefault(value, (shown, {}))[1][subject] = None
    for trait, values in found.items():
        if len(values) == 1:
            continue
        ways = "; ".join(f"{shown} in {listed(list(who), 3)}" for shown, who in values.values())
        if not (trait.warning or allow_mixed):
            raise UserError(
                root,
                f"holds subjects that differ in {trait.name} ({ways})",
                "Run the participant level again with one release and one setting, choose subjects "
                "with --participant-label, or pass --allow-mixed-settings.",
            )
        done = trait.warning or "They were pooled, as asked."
        note("warning", f"The subjects differ in {trait.name} ({ways}).", done)
