"""Whether an output folder may be written to: it is free, or holds our results for this study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fcsc_bids.bids.dataset import subject_images
from fcsc_bids.bids.description import (
    DESCRIPTION,
    NAME,
    is_ours,
    recorded_fingerprint,
    source_fingerprint,
)
from fcsc_bids.bids.raw_state import can_compare, holds_images, recorded_sources
from fcsc_bids.bids.records import GROUP, Records, check_format_version, recorded_subjects
from fcsc_bids.bids.stamps import Stamp
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.formats.text import read_json

_COMPARED = 8  # subjects
_RESULTS = ("sub-*.html", "sub-*/**/*", f"{GROUP}.html", f"{GROUP}/**/*", "tpl-*/**/*")


def _has_same_scans(subject: Records, sources: Mapping[str, Path]) -> bool | None:
    """Whether any image that was processed is still the subject's. None if that cannot be told."""
    label = subject.owner.removeprefix("sub-")
    recorded = {
        source: stamp
        for source, stamp in recorded_sources(subject.by_key.values(), sources).items()
        if ".nii" in source.relative and stamp.sha256
    }
    sizes, hashes = {s.size for s in recorded.values()}, {s.sha256 for s in recorded.values()}
    known = {source.path: stamp for source, stamp in recorded.items()}
    folders = {source.root for source in recorded}
    images = [image for folder in folders for image in subject_images(folder, label)[0]]
    present = [image.path for image in images if image.path.is_file() and can_compare(image)]
    alike = sorted((path.stat().st_size, path) for path in present if path.stat().st_size in sizes)
    if any(Stamp.of(path, known.get(path)).sha256 in hashes for _, path in alike):
        return True
    return False if present and len(present) == len(images) else None


def is_same_study(root: Path, description: dict[str, Any], sources: Mapping[str, Path]) -> bool:
    """Whether the results in `root` are of the dataset `sources["raw"]`.

    Datasets are moved, copied and renamed, and containers mount every one at the same place. So
    the content of the scans decides, and the name and the place only where that cannot.
    """
    raw, subjects = sources["raw"], recorded_subjects(root)
    now, then = source_fingerprint(root, raw), recorded_fingerprint(description)
    same_name, same_place = (now[key] == then.get(key) for key in ("Name", "Place"))
    shared = [owner for owner in subjects if (raw / owner).is_dir()]
    if same_name and same_place:  # another tool's outputs may all have been made again
        sources = {"raw": raw}
    verdicts = []
    for owner in shared[:: max(1, len(shared) // _COMPARED)]:
        verdicts.append(_has_same_scans(Records(root, owner), sources))
        if verdicts[-1] and same_name and same_place:
            return True
    alike, unlike = verdicts.count(True), verdicts.count(False)
    if alike or unlike:  # one subject's scans may all have been converted again
        return alike >= unlike or (same_name and same_place and unlike == 1)
    return not subjects or same_name or (same_place and bool(shared))


def _check_undescribed(root: Path) -> None:
    """Job logs and the like may be there, but nothing that looks like another program's results."""
    found = (path for pattern in _RESULTS for path in root.glob(pattern) if path.is_file())
    stranger = next(found, None)
    # A job that starts with this one describes the dataset before it writes any result.
    if not stranger or (root / DESCRIPTION).exists():
        return
    if not any(Records(root, owner).by_key for owner in recorded_subjects(root)):
        raise UserError(
            root,
            f"holds files that fcsc-bids did not write, such as {stranger.relative_to(root)}",
            "Choose a new folder, or move them away.",
            ExitCode.CANNOT_CREATE,
        )


def check_output_folder(root: Path, sources: Mapping[str, Path]) -> None:
    """Refuse a folder that is another program's or another study's. Nothing is written.

    `sources` are the input datasets by name. One of tables alone cannot show its study, and passes.
    """
    raw, path = sources["raw"], root / DESCRIPTION
    if root.resolve() == raw.resolve():
        remedy = f"Choose another, such as {raw / 'derivatives' / NAME}."
        raise UserError(root, "is the input dataset itself", remedy, ExitCode.USAGE)
    if not path.exists():
        _check_undescribed(root)
        if not recorded_subjects(root):
            return
    description = read_json(path) if path.exists() else {}
    if path.exists() and not is_ours(description):
        remedy = "Choose a new folder, so that it is not overwritten."
        raise UserError(
            root, "holds a dataset that fcsc-bids did not write", remedy, ExitCode.CANNOT_CREATE
        )
    check_format_version(path, description)
    if any(map(holds_images, sources.values())) and not is_same_study(root, description, sources):
        raise UserError(
            root,
            f"holds the results of another study than {raw}",
            "Give each study an output folder of its own. If every scan was converted again, "
            "nothing in this one can be reused: choose a new one, too.",
            ExitCode.CANNOT_CREATE,
        )


def check_results_folder(root: Path, raw: Path) -> None:
    """`check_output_folder`, for the modes that need the participant level's results."""
    if root.resolve() != raw.resolve():  # the derivatives may stand in for the raw dataset
        check_output_folder(root, {"raw": raw})
    elif (root / DESCRIPTION).exists():
        check_output_folder(root, {"raw": root / "sourcedata" / "raw"})
    if not (root / DESCRIPTION).exists() or not recorded_subjects(root):
        remedy = "Run the participant level first."
        raise UserError(root, "holds no participant results", remedy, ExitCode.MISSING_INPUT)
