"""Which diffusion series are modelled, which only correct distortion, and which are merged."""

from collections import Counter
from dataclasses import replace
from os.path import lexists
from typing import Literal

import numpy as np

from fcsc_bids.bids.acquisition import phase_encoding, stated_echo_times
from fcsc_bids.bids.field_maps import FieldMap
from fcsc_bids.bids.gradients import check_dwi, stated_bvalues
from fcsc_bids.bids.ledger import Ledger, fault_in_brief
from fcsc_bids.bids.scans import Scan
from fcsc_bids.bids.sources import Source, without
from fcsc_bids.diffusion.gradients import LEAST_WEIGHTED_VOLUMES
from fcsc_bids.errors import UserError
from fcsc_bids.findings import counted, listed, note
from fcsc_bids.formats.images import read_header

Merging = Literal["runs", "session", "none"]
_MAY_DIFFER = {"runs": ("run", "dir"), "session": ("run", "dir", "acq"), "none": ()}


def _weakness(source: Source, b0_threshold: float) -> UserError | None:
    """Why a sound image cannot be modelled, if so."""
    try:
        weighted = int((~check_dwi(source, b0_threshold)[1].is_b0).sum())
    except UserError as error:
        return error
    if weighted < LEAST_WEIGHTED_VOLUMES:
        fault = f"has {counted(weighted, 'weighted volume')}"
        return UserError(source.path, fault, f"A series needs {LEAST_WEIGHTED_VOLUMES}.")
    return None


def sort_series(
    series: list[Source], b0_threshold: float, ledger: Ledger
) -> tuple[list[Source], dict[Source, UserError]]:
    """The series that can be modelled; and the weak ones, which may still correct the others."""
    weak: dict[Source, UserError] = {}
    for source in series:
        if header := ledger.header(source):
            with ledger.previewing(source):
                phase_encoding(source, header.grid)
                _multipart(source)
                if weakness := _weakness(source, b0_threshold):
                    weak[source] = weakness
    return [s for s in series if s not in weak and s not in ledger.faults], weak


def account_for_weak(
    weak: dict[Source, UserError],
    field_maps: dict[Source, FieldMap | None],
    b0_threshold: float,
    ledger: Ledger,
) -> None:
    """A short series is left out knowingly; a long one whose tables are at fault is an error."""
    for source, error in weak.items():
        bvalues, volumes = stated_bvalues(source), read_header(source.path).volumes
        corrected = [run for run, found in field_maps.items() if found and source in found.sources]
        weighted = volumes - 1 if bvalues is None else int((bvalues > b0_threshold).sum())
        only_b0 = bvalues is not None and weighted == 0
        # A long series with no weighted volume, and no other beside it, has lost its b-values.
        short = (weighted if field_maps or not only_b0 else volumes) < LEAST_WEIGHTED_VOLUMES
        tables = [source.path.with_name(source.stem + ending) for ending in (".bval", ".bvec")]
        is_reference = not all(map(lexists, tables)) and any(
            volumes <= read_header(run.path).volumes for run in corrected
        )
        seen = "This series has only b=0 volumes." if only_b0 else fault_in_brief(error)
        if not (short or is_reference):
            ledger.refuse(source, error)
        elif corrected:
            done = "It served for distortion correction alone."
            note("info" if only_b0 else "warning", seen, done, source.path)
        else:
            ledger.warn(source, seen, "It was not used: it corrects no other series either.")


def _multipart(source: Source) -> str | None:
    return next(iter(source.strings("MultipartID")), None)


def _by_encoding(sources: list[Source]) -> list[list[Source]]:
    """Group series by world phase encoding, or by `dir-` where the sidecars do not give it."""
    groups: dict[object, list[Source]] = {}
    for source in sources:
        encoding = phase_encoding(source, read_header(source.path).grid)
        key: object = source.entities.get("dir")
        if encoding and encoding.polarity:
            direction = encoding.polarity * encoding.direction
            axis = int(np.abs(direction).argmax())
            key = (key, axis, bool(direction[axis] > 0))
        groups.setdefault(key, []).append(source)
    return list(groups.values())


def _with_distinct_names(scans: list[Scan]) -> list[Scan]:
    while True:
        names = [frozenset(without(scan.entities, "part").items()) for scan in scans]
        if max((counts := Counter(names)).values(), default=1) == 1:
            return scans
        scans = [
            replace(scan, named_by_first=True) if counts[name] > 1 else scan
            for scan, name in zip(scans, names, strict=True)
        ]


def _note_echo_times(scan: Scan) -> None:
    times = [time for source in scan.sources for time in stated_echo_times(source)]
    if times and max(times) > 1.05 * min(times):
        seen = f"The series' echo times run from {min(times):g} to {max(times):g} s."
        done = "Runs are scaled alike by their b=0 volumes, and no more account is taken of that."
        note("warning", seen, done, scan.first.path)


def _note_kept_apart(scans: list[Scan], merging: Merging) -> None:
    for session in dict.fromkeys(scan.first.session for scan in scans):
        firsts = [scan.first for scan in scans if scan.first.session == session]
        if merging == "runs" and len({first.entities.get("acq") for first in firsts}) > 1:
            seen = f"{listed([first.path.name for first in firsts])} differ in acq."
            done = "They were kept apart; --merge-dwi session or a shared MultipartID merges them."
            # Different shells are most often the parts of one scheme; the same ones, repeats.
            tables = (stated_bvalues(first) for first in firsts)
            tops = [0 if bvalues is None else bvalues.max() for bvalues in tables]
            are_parts = max(tops) > 1.1 * min(tops) and not all(map(_multipart, firsts))
            note("warning" if are_parts else "info", seen, done)


def merge_series(field_maps: dict[Source, FieldMap | None], merging: Merging) -> list[Scan]:
    """Group a session's series into scans: by `MultipartID`, or else as `merging` allows."""
    groups: dict[object, list[Source]] = {}
    for source in field_maps:
        key: object = frozenset(without(source.entities, "part", *_MAY_DIFFER[merging]).items())
        if merging == "runs" and (multipart := _multipart(source)):
            key = (source.session, source.entities.get("chunk"), multipart)
        groups.setdefault(key, []).append(source)
    scans = []
    for sources in groups.values():
        # Runs that are distorted in different directions can be merged only once that is undone.
        parts = [sources] if all(field_maps[s] for s in sources) else _by_encoding(sources)
        if len(parts) > 1:
            names = listed([part[0].path.name for part in parts])
            seen = f"{names} differ in phase encoding, and not each has a field map."
            note("warning", seen, "They were not merged.")
        scans += [Scan(tuple(part)) for part in parts]
    _note_kept_apart(scans, merging)
    for scan in scans:
        _note_echo_times(scan)
    return _with_distinct_names(scans)
