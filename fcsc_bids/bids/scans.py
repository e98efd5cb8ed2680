"""A subject's files, grouped as they are processed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fcsc_bids.bids.dataset import Selection
from fcsc_bids.bids.sources import Entities, Source, split_name, without
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import note

Merging = Literal["runs", "session", "none"]


@dataclass(frozen=True)
class Scan:
    """Files that become one derivative: repeated T1w images, a run's echoes, or DWI runs."""

    sources: tuple[Source, ...]
    sbref: Source | None = None

    @property
    def first(self) -> Source:
        """The one whose grid and timing count."""
        return self.sources[0]

    @property
    def entities(self) -> Entities:
        """Those that all the files share."""
        shared = self.first.entities.items()
        return {k: v for k, v in shared if all(s.entities.get(k) == v for s in self.sources)}


@dataclass(frozen=True)
class SubjectScans:
    """What will be processed; `images` is everything that the filter file lets through."""

    t1w: Scan | None
    bold: list[Scan]
    dwi: list[Scan]
    images: list[Source]


def grouped(sources: Iterable[Source], *ignoring: str) -> list[tuple[Source, ...]]:
    """By their entities, less those ignored."""
    groups: dict[tuple[tuple[str, str], ...], list[Source]] = {}
    for source in sources:
        groups.setdefault(tuple(without(source.entities, *ignoring).items()), []).append(source)
    return [tuple(group) for group in groups.values()]


def _choose_t1w(images: list[Source]) -> Scan | None:
    """The first in name order, with its repeats."""
    if not images:
        return None
    chosen = grouped(images, "run")[0]
    if len(images) > 1:
        how = " were aligned and averaged." if len(chosen) > 1 else " was used."
        done = " and ".join(source.path.name for source in chosen) + how
        note(
            "info",
            f"There are {len(images)} T1w images.",
            f"{done} --bids-filter-file can choose others.",
        )
    return Scan(chosen)


def _check_nothing_is_orphaned(images: list[Source], selection: Selection) -> None:
    """A sidecar or gradient table named for one run, with no image, means a lost image."""
    root, subject = images[0].root, images[0].relative.split("/")[0]
    patterns = ("anat/sub-*_T1w.json", "func/sub-*_bold.json", "dwi/sub-*_dwi.*")
    for path in sorted(p for pattern in patterns for p in (root / subject).glob(f"**/{pattern}")):
        entities, suffix, extension = split_name(path.name)
        source = Source(root, path.relative_to(root).as_posix())
        if extension not in (".json", ".bval", ".bvec") or not selection.passes_filter(source):
            continue
        beside = (split_name(other.name) for other in path.parent.glob(f"*_{suffix}.nii*"))
        if selection.takes(entities) and not any(
            entities.items() <= e.items() for e, _, _ in beside
        ):
            image = path.with_name(path.name.removesuffix(extension) + ".nii.gz")
            remedy = f"Restore it, or remove {path.name} too if the scan is not meant to be there."
            raise UserError(image, "is missing", remedy, ExitCode.MISSING_INPUT)


def group_scans(images: list[Source], selection: Selection, merging: Merging) -> SubjectScans:
    """Choose the anatomy, join echoes, and merge DWI runs that differ only as `merging` allows."""
    if images:
        _check_nothing_is_orphaned(images, selection)
    images = [image for image in images if selection.passes_filter(image)]

    def of(suffix: str, datatype: str) -> list[Source]:
        own = [s for s in images if s.suffix == suffix and s.path.parent.name == datatype]
        own = [s for s in own if datatype == "anat" or selection.takes(s.entities)]
        for source in own:
            if source.entities.get("part", "mag") != "mag":
                note("info", "This is not a magnitude image.", "It was not used.", source.path)
        return [source for source in own if source.entities.get("part", "mag") == "mag"]

    sbrefs = {
        tuple(without(g[0].entities, "echo").items()): g[0]
        for g in grouped(of("sbref", "func"), "echo")
    }
    bold = [
        Scan(echoes, sbrefs.get(tuple(without(echoes[0].entities, "echo").items())))
        for echoes in grouped(of("bold", "func"), "echo")
    ]
    ignored = {"runs": ("run", "dir"), "session": ("run", "dir", "acq"), "none": ()}[merging]
    dwi = [Scan(runs) for runs in grouped(of("dwi", "dwi"), *ignored)]
    return SubjectScans(_choose_t1w(of("T1w", "anat")), bold, dwi, images)
