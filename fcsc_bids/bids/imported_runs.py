"""Planning a subject from other tools' outputs, and reading the tables that come with them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.bids import acquisition
from fcsc_bids.bids.dataset import Selection
from fcsc_bids.bids.ledger import Ledger
from fcsc_bids.bids.plan import Plan, Series
from fcsc_bids.bids.preprocessed import (
    ImportedAnatomy,
    ImportedSeries,
    ToolOutput,
    start_time,
    tool_roots,
)
from fcsc_bids.bids.raw_scans import RawImages
from fcsc_bids.bids.sources import Entities, Source, without
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats import images
from fcsc_bids.formats.files import require_file
from fcsc_bids.formats.gradient_tables import read_qsiprep_gradients
from fcsc_bids.formats.tables import read_table


def read_confounds(run: ImportedSeries, volumes: int) -> pd.DataFrame:
    """Read fMRIPrep's confounds, whose components are numbered with or without an underscore."""
    table = read_table(run.table.path, ("framewise_displacement", "trans_x"))
    if len(table) != volumes:
        fault = f"has {len(table)} rows but the run has {volumes} volumes"
        raise UserError(run.table.path, fault, "Copy both again.")
    confounds = pd.DataFrame(table.numbers(allow_missing=True), columns=table.header)
    names = confounds.columns.str.replace(r"comp_cor_?(\d+)$", r"comp_cor_\1", regex=True)
    return confounds.set_axis(names, axis=1)


def with_dummy_scans(confounds: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first `count` volumes are marked as not steady, and any that the tool marked stay so."""
    name, volumes = "non_steady_state_outlier", np.arange(len(confounds))
    marks = confounds.filter(like=name)
    marked = marks.to_numpy(dtype=bool).any(axis=1)
    if marked[count:].any():
        seen = f"fMRIPrep marked {marked.sum()} volumes as not steady, and --dummy-scans {count}."
        note("warning", seen, "Its confounds do not hold for those, so they stay left out.")
    added = {
        f"{name}{number:02d}": (volumes == volume).astype(int)
        for number, volume in enumerate(np.flatnonzero(~marked[:count]), marks.shape[1])
    }
    return pd.concat([confounds, pd.DataFrame(added, index=confounds.index)], axis=1)


def _comparable(entities: Entities) -> set[tuple[str, str]]:
    """fMRIPrep has written run-01 as run-1."""
    return {
        (key, str(int(value)) if key == "run" and value.isdigit() else value)
        for key, value in without(entities, "echo", "part").items()
    }


def _derives_from(run: ImportedSeries, raw: Source) -> bool:
    """QSIPrep drops the entities in which the series that it merged differ."""
    ours, theirs = _comparable(raw.entities), _comparable(run.entities)
    return theirs <= ours if raw.datatype == "dwi" else theirs == ours


def raw_counterpart(run: ImportedSeries, root: Path, raw_images: list[Source]) -> Source:
    """The raw BOLD run, whose events and sidecars count even where its image was not fetched."""
    found = (image for image in raw_images if image.suffix == "bold" and _derives_from(run, image))
    name = "_".join(f"{key}-{value}" for key, value in run.entities.items())
    return next(found, Source(root, f"{run.series.relative.rpartition('/')[0]}/{name}_bold.nii.gz"))


def _is_whole(anatomy: ImportedAnatomy, ledger: Ledger) -> bool:
    with ledger.previewing(anatomy.t1w):
        for source in anatomy.sources:
            require_file(source.path)
        for source in (anatomy.t1w, anatomy.mask):
            images.check_dimensions(source.path, images.read_header(source.path), 3)
    return bool(anatomy.t1w not in ledger.faults and ledger.header(anatomy.t1w))


class ToolOutputs:
    """One subject in every dataset that `--derivatives` names."""

    def __init__(
        self, folders: Mapping[str, Path], label: str, selection: Selection, plan: Plan
    ) -> None:
        self.tools = {
            tool: ToolOutput(tool, root, label) for tool, root in tool_roots(folders).items()
        }
        self.selection, self.plan = selection, plan
        self.anatomies = {
            tool: output.anatomies(selection, plan.ledger) for tool, output in self.tools.items()
        }
        if "smriprep" in self.tools and not self.anatomies.get("fmriprep"):
            self.anatomies["fmriprep"] = self.anatomies["smriprep"]
        for output in self.tools.values():
            plan.images += output.preprocessed("T1w", "bold", "dwi")

    def choose_anatomies(self) -> list[ImportedAnatomy]:
        """fMRIPrep's, or else QSIPrep's: one for each session that has its own."""
        found = self.anatomies.get("fmriprep") or self.anatomies.get("qsiprep") or []
        asked = [anatomy for anatomy in found if self.selection.passes_filter(anatomy.t1w)] or found
        by_session = {anatomy.t1w.session: anatomy for anatomy in reversed(asked)}
        chosen = [anatomy for anatomy in asked if anatomy in by_session.values()]
        wanted = (None, *self.selection.sessions)
        if self.selection.sessions and all(session in by_session for session in wanted[1:]):
            chosen = [anatomy for anatomy in chosen if anatomy.t1w.session in wanted]
        for anatomy in (a for anatomies in self.anatomies.values() for a in anatomies):
            if anatomy not in chosen and chosen:
                self.plan.ledger.pass_over(anatomy.t1w, f"{chosen[0].t1w.path.name} is preferred.")
        return [anatomy for anatomy in chosen if _is_whole(anatomy, self.plan.ledger)]

    def _faulty_anatomy_of(self, run: ImportedSeries) -> Source | None:
        """Another session's T1w is in another space, so it cannot stand in for the run's own."""
        used = run.anatomy.t1w if run.anatomy else None
        for source in self.plan.ledger.faults:
            is_own = source.suffix == "T1w" and source.session == run.series.session
            alike = used and source.dataset == used.dataset and used.session != source.session
            if source == used or (is_own and alike):
                return source
        return None

    def _checked(
        self, run: ImportedSeries, raw: Path, b0_threshold: float
    ) -> ImportedSeries | None:
        ledger = self.plan.ledger
        if lost := self._faulty_anatomy_of(run):
            ledger.refuse(run.series, ledger.faults[lost])
            return None
        if not (header := ledger.header(run.series)):
            return None
        seconds = 0.0
        with ledger.previewing(run.series):
            images.check_dimensions(run.series.path, header, 4)
            t1w = run.anatomy.t1w if run.anatomy else None
            for source in filter(None, (run.mask, *run.chain, t1w)):
                require_file(source.path)
            if run.series.suffix == "dwi":
                read_qsiprep_gradients(
                    run.table.path, header.grid, header.volumes, b0_threshold=b0_threshold
                )
            else:
                read_confounds(run, header.volumes)
                run.series.number("StartTime")
                seconds = acquisition.repetition_time(run.series, header)
        if run.series in ledger.faults:
            return None
        if not seconds:
            return run
        original = raw_counterpart(run, raw, [i for i in self.plan.images if i.dataset == "raw"])
        return replace(run, start_time=start_time(run.series, original, seconds))

    def runs(self, tool: str, raw: RawImages, root: Path, b0_threshold: float) -> list[Series]:
        """A tool's series, which take the place of all the raw ones of their kind."""
        output, ledger = self.tools[tool], self.plan.ledger
        datatype, suffix = ("func", "bold") if tool == "fmriprep" else ("dwi", "dwi")
        find = output.bold_runs if tool == "fmriprep" else output.dwi_runs
        runs = find(self.selection, self.anatomies[tool], ledger)
        originals = raw.selected(datatype, suffix)
        if not originals and not runs:
            seen = f"{output.name}'s output has no series of this subject to take."
            note("warning", seen, "Check --derivatives.")
        if originals and not output.files:
            remedy = f"Run {output.name} on this subject, or leave the subject out."
            error = UserError(
                output.folder, "has no preprocessed images", remedy, ExitCode.MISSING_INPUT
            )
            ledger.refuse(originals[0], error)
        for original in originals:
            if found := next((run for run in runs if _derives_from(run, original)), None):
                ledger.pass_over(original, f"{found.series.path.name} is taken in its place.")
            elif original not in ledger.faults:
                ledger.warn(original, f"{output.name}'s output has no series to take in its place.")
        raw.pass_over(datatype, f"{output.name}'s series are taken.")
        checked = (self._checked(run, root, b0_threshold) for run in runs)
        return [run for run in checked if run]
