"""Reading one diffusion run, correcting it in its own space, and saying what was done."""

import numpy as np

from fcsc_bids.bids import acquisition
from fcsc_bids.bids.field_maps import FieldMap
from fcsc_bids.bids.gradients import LEAST_WEIGHTED_VOLUMES, check_dwi
from fcsc_bids.bids.sources import Source
from fcsc_bids.diffusion.gradient_check import AS_GIVEN, judge_gradients
from fcsc_bids.distortion.encoding import PhaseEncoding
from fcsc_bids.errors import TooLittleDataError, UserError
from fcsc_bids.features.preprocessing.field_maps import read_field_map
from fcsc_bids.findings import counted, note
from fcsc_bids.formats import images
from fcsc_bids.geometry.image import Image
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.preprocessing.alignment import EpiReference
from fcsc_bids.preprocessing.dwi_correction import (
    CorrectedDwi,
    DwiSettings,
    correct_dwi,
    dim_b0_volume,
    dwi_mask,
)

_Corrected = tuple[CorrectedDwi, Image, PhaseEncoding | None]  # with its mask


def _describe(out: Outputs, source: Source, run: CorrectedDwi, settings: DwiSettings) -> None:
    if settings.denoise:
        out.describe("Diffusion data were denoised by MP-PCA (Veraart et al. 2016).")
    if settings.unring:
        out.describe(
            "Gibbs ringing was removed by subvoxel shifts (Kellner et al. 2016), with DIPY."
        )
    if settings.motion:
        out.describe(
            "Head motion and linear eddy currents were estimated against each volume's predicted "
            "signal (after Andersson and Sotiropoulos 2016), and the gradients were rotated with "
            "the head."
        )
    else:
        uncorrected = "Neither motion nor eddy currents were corrected."
        note("warning", "Motion correction was turned off.", uncorrected)
    if run.replaced.any():
        note(
            "warning" if run.replaced.mean() > 0.02 else "info",
            f"{counted(run.replaced.sum(), 'slice')} had lost signal.",
            "They were replaced by their prediction.",
            source.path,
        )
        out.describe("Slices that had lost signal were replaced by their prediction.")
    if check := run.gradient_check:
        done = (
            "It was changed to that, as asked."
            if settings.fix_gradients
            else "It was used as it is, so the tracts are probably wrong. Correct it, or pass "
            "--fix-gradients."
        )
        judge_gradients(check, source.required_companion(".bvec").path, done)
        if settings.fix_gradients and check.best != AS_GIVEN:
            out.describe(
                f"The gradient table's rows were changed to '{check.best}', which fitted the data "
                "best."
            )


def _read_and_correct(source: Source, settings: DwiSettings, threads: int) -> _Corrected:
    header, gradients, kept = check_dwi(source, settings.b0_threshold)
    if (weighted := int((~gradients.is_b0).sum())) < LEAST_WEIGHTED_VOLUMES:
        fault = f"has {weighted} weighted volumes"
        raise TooLittleDataError(fault, f"A run needs {LEAST_WEIGHTED_VOLUMES}.")
    series = images.read_image(source.path, 4)
    series = series if kept.all() else series.like(np.asfortranarray(series.data[..., kept]))
    mask = dwi_mask(series, gradients)
    if (dim := dim_b0_volume(series, gradients, mask)) is not None:
        raise UserError(
            source.required_companion(".bval").path,
            f"calls volume {dim + 1} b=0, but it is no brighter than the weighted volumes",
            "Check that the table belongs to this image.",
        )
    encoding = acquisition.phase_encoding(source, header.grid)
    run = correct_dwi(
        series,
        gradients,
        mask,
        settings,
        encoding=encoding,
        slice_axis=acquisition.slice_axis(source, header)[0],
        threads=threads,
    )
    if encoding is None and (direction := run.motion.phase_direction) is not None:
        way = ("left-right", "front-back", "head-foot")[np.abs(direction).argmax()]
        assumed = f"Eddy currents were taken to act along the {way} axis."
        note("info", "The phase-encoding axis is not given.", assumed, source.path)
    return run, mask, encoding


def correct_run(
    out: Outputs,
    source: Source,
    field_map: FieldMap | None,
    settings: DwiSettings,
) -> tuple[CorrectedDwi, EpiReference]:
    """The corrected run, and the reference by which it is aligned."""
    run, mask, encoding = _read_and_correct(source, settings, out.threads)
    _describe(out, source, run, settings)
    return run, EpiReference(
        run.motion.reference, mask, encoding, read_field_map(field_map, for_dwi=True)
    )
