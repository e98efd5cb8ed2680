"""Diffusion preprocessing: runs are corrected apart, and resampled once into one series."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd

from fcsc_bids.anatomy.registration_quality import judge_registration
from fcsc_bids.arrays import Array, Mask
from fcsc_bids.bids.field_maps import FieldMap
from fcsc_bids.bids.sources import Source
from fcsc_bids.diffusion.csd import usable_directions
from fcsc_bids.diffusion.gradient_check import AS_GIVEN
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.features.preprocessing.alignment import (
    PreprocessedEpi,
    show_alignment,
    write_alignment,
)
from fcsc_bids.features.preprocessing.dwi_figures import add_dwi_motion, add_gradient_scores
from fcsc_bids.features.preprocessing.dwi_run import correct_run
from fcsc_bids.features.preprocessing.t1w_step import PreprocessedT1w
from fcsc_bids.findings import Check, note
from fcsc_bids.formats.gradient_tables import read_gradients, write_gradients
from fcsc_bids.formats.images import read_image, read_mask, write_masked
from fcsc_bids.functional.confounds import MOTION
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.transforms import framewise_displacement
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, must_match, quality
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.preprocessing.alignment import align_run
from fcsc_bids.preprocessing.dwi_correction import HEAVY_DWI_MOTION_MM, CorrectedDwi, DwiSettings
from fcsc_bids.preprocessing.dwi_merging import DwiMerger, align_to_first, with_signal
from fcsc_bids.reports.page import Page, scan_title


@dataclass(frozen=True)
class MergedRun:
    """One of the raw runs in a preprocessed series."""

    file: str
    scale: float
    distortion: str
    registration: Check | None = None  # to the first run
    gradient_scores: dict[str, float] | None = None
    gradient_best: str = AS_GIVEN


class PreprocessedDwi(PreprocessedEpi):
    """A series that another tool preprocessed has no `settings`, `runs`, motion or confounds."""

    dwi = Output("space-{space}_desc-preproc_dwi.nii.gz", SkullStripped=True)
    bval = Output("space-{space}_desc-preproc_dwi.bval")
    bvec = Output("space-{space}_desc-preproc_dwi.bvec")
    noise = OptionalOutput(
        "space-{space}_desc-noise_dwimap.nii.gz",
        Description="SD of the noise that denoising removed",
    )

    settings: DwiSettings | None = must_match(ignoring=("fix_gradients", "b0_threshold"))
    b0_threshold: float
    shells: dict[str, int]  # volumes, by b-value
    directions: int
    csd_directions: int | None = None  # as acquired; None where only a rotated table is known
    runs: list[MergedRun]
    registration: Check = quality("dwi_registration_score", "DWI registration")
    t1w_registration: Check | None = None  # of QSIPrep's T1w to ours
    gradient_table: Check
    mean_fd: float | None = quality(
        "dwi_mean_fd",
        "DWI FD (mm)",
        low_is_bad=False,
        at_most=HEAVY_DWI_MOTION_MM,
        failure="heavy motion",
        default=None,
    )
    max_fd: float | None = None
    replaced_slices: int | None = quality(
        "replaced_slices", "Replaced slices", low_is_bad=False, default=None
    )

    def usable_directions(self, gradients: Gradients) -> int:
        """Count the directions fit for CSD: as acquired, or in an import's rotated `gradients`."""
        if self.csd_directions is None:
            return usable_directions(gradients, rotated=True)
        return self.csd_directions

    def read_series(self) -> tuple[Image, Gradients, Image]:
        """Read the 4D series, its gradients in world RAS, and its mask."""
        series = read_image(self.dwi, 4)
        gradients, _ = read_gradients(
            self.bval, self.bvec, series.grid, series.data.shape[3], b0_threshold=self.b0_threshold
        )
        return series, gradients, read_mask(self.mask)


class SchemeFields(TypedDict):
    """Fields of a `PreprocessedDwi`."""

    shells: dict[str, int]
    directions: int


def gradient_table_check(*, passed: bool) -> Check:
    """The outcome of `diffusion.gradient_check`, for the table that was used."""
    limit, failure = "no flip or swap fits better", "gradient table looks wrong"
    return Check("Gradient table", None, passed, limit, failure)


def write_dwi(
    out: Outputs, values: Array, gradients: Gradients, brain: Image, in_view: Mask
) -> SchemeFields:
    """The series within the part of `brain` that every volume saw and that has signal."""
    kept = with_signal(values, gradients, in_view)
    mask = unmask(kept, brain)
    write_masked(out.path(PreprocessedDwi.dwi), values if kept.all() else values[kept], mask)
    write_gradients(
        out.path(PreprocessedDwi.bval), out.path(PreprocessedDwi.bvec), gradients, mask.grid
    )
    out.image(PreprocessedDwi.mask, mask)
    shells, counts = np.unique(gradients.shells().round(), return_counts=True)
    return {
        "shells": {f"{shell:g}": int(count) for shell, count in zip(shells, counts, strict=True)},
        "directions": gradients.distinct_directions(),
    }


def _confounds(run: CorrectedDwi, source: Source) -> pd.DataFrame:
    table = pd.DataFrame(
        np.c_[run.motion.parameters, run.motion.eddy, run.motion.eddy_shift],
        columns=[*MOTION, "eddy_x", "eddy_y", "eddy_z", "eddy_shift"],
    )
    return table.assign(
        framewise_displacement=framewise_displacement(run.motion.parameters),
        replaced_slices=run.replaced.sum(axis=1),
        bval=run.gradients.bvalues,
        original_file=source.path.name,
    )


def _note_merging(runs: list[MergedRun], sources: tuple[Source, ...]) -> None:
    listed = ", ".join(f"{run.file} (x{run.scale:.3f})" for run in runs)
    scaled = "Each was scaled to the first one's b=0 signal."
    note("info", f"{len(runs)} runs were merged: {listed}.", scaled)
    uncorrected = [run.file for run in runs if run.distortion == "none"]
    if 0 < len(uncorrected) < len(runs):
        note(
            "warning",
            f"Distortion was corrected in the other runs, but not in {', '.join(uncorrected)}.",
            "They were merged all the same; --merge-dwi none keeps them apart.",
        )
    echo_times = [time for source in sources if (time := source.number("EchoTime"))]
    if echo_times and max(echo_times) > 1.05 * min(echo_times):
        note(
            "warning",
            f"The merged runs have echo times from {min(echo_times):g} to {max(echo_times):g} s.",
            "One factor cannot even out their contrast; --merge-dwi none keeps them apart.",
        )


def _show(page: Page, dwi: PreprocessedDwi, subject: Results) -> None:
    shells = ", ".join(f"{count} at b={shell}" for shell, count in dwi.shells.items())
    text = f"Volumes: {shells}; {dwi.directions} distinct directions."
    if several := len(dwi.runs) > 1:
        parts = ", ".join(f"{run.file} (scaled by {run.scale:.3f})" for run in dwi.runs)
        text += f" Merged from {parts}."
    page.heading(scan_title("DWI", dwi.entities))
    page.text(text)
    show_alignment(page, dwi)
    if dwi.runs:
        add_dwi_motion(page, dwi.confounds)
    for run in dwi.runs:
        if run.gradient_scores:
            add_gradient_scores(page, run.gradient_scores, run.file if several else None)


@step("dwi", datatype="dwi", title="diffusion preprocessing", section="Diffusion", figure=_show)
def preprocess_dwi(
    out: Outputs,
    sources: tuple[Source, ...],
    field_maps: list[FieldMap | None],
    t1w: PreprocessedT1w | None,
    settings: DwiSettings,
) -> PreprocessedDwi:
    """Denoising, motion, eddy currents, dropouts, distortion, registration, merging and bias."""
    runs: list[MergedRun] = []
    tables = []
    for source, field_map in zip(sources, field_maps, strict=True):
        run, epi = correct_run(out, source, field_map, settings)
        registration = None
        if not runs:
            first, anatomy = epi, t1w.read_anatomy() if t1w else None
            first_alignment = alignment = align_run(
                first, anatomy, fieldless=settings.fieldless_correction, threads=out.threads
            )
            merger = DwiMerger(first_alignment, run.series.grid)
        else:
            alignment, score = align_to_first(epi, first, first_alignment)
            registration = judge_registration("DWI run to the first", score)
        scale, check = merger.add(run, alignment, threads=out.threads), run.gradient_check
        scores, best = (check.scores, check.best) if check else (None, AS_GIVEN)
        runs.append(
            MergedRun(source.path.name, scale, alignment.method, registration, scores, best)
        )
        tables.append(_confounds(run, source))
        del run  # the largest thing in memory
    if len(runs) > 1:
        _note_merging(runs, sources)
        out.describe("Diffusion runs were aligned, scaled to one b=0 signal and merged.")
    merged = merger.merged()
    scheme = write_dwi(out, merged.values, merged.gradients, merger.brain, merger.in_view)
    scheme["directions"] = merged.acquired.distinct_directions()
    if merged.noise is not None:
        out.image(PreprocessedDwi.noise, unmask(merged.noise.astype(np.float32), merger.brain))
    aligned = write_alignment(out, first, first_alignment, merger.brain.grid, "DWI")
    out.table(PreprocessedDwi.confounds, confounds := pd.concat(tables, ignore_index=True))
    out.describe(
        "Each diffusion volume was resampled once, by cubic B-spline, and corrected for bias "
        "with N4."
    )
    sound_table = settings.fix_gradients or all(run.gradient_best == AS_GIVEN for run in runs)
    return PreprocessedDwi(
        t1w=t1w,
        settings=settings,
        b0_threshold=settings.b0_threshold,
        csd_directions=usable_directions(merged.acquired),
        runs=runs,
        gradient_table=gradient_table_check(passed=sound_table),
        mean_fd=round(float(confounds["framewise_displacement"].mean()), 3),
        max_fd=round(float(confounds["framewise_displacement"].max()), 2),
        replaced_slices=int(confounds["replaced_slices"].sum()),
        **scheme,
        **aligned,
    )
