"""The app's step for ReHo, the ALFF family and the denoised series, and its figure."""

from typing import Any

import numpy as np

from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.formats.images import read_image, write_masked
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.functional.alff import ALFF_MEASURES, SCALED_MEASURES
from fcsc_bids.functional.denoising import DenoisingSettings, strategy_regressors
from fcsc_bids.functional.voxel_maps import NEIGHBOURHOOD, MapSettings, alff_maps, reho_maps
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.figures import slices
from fcsc_bids.reports.page import Page, scan_title


def _ending(statistic: str) -> str:
    return f"space-{{space}}_stat-{statistic}_boldmap.nii.gz"


class VoxelMaps(Result):
    """The ReHo and ALFF maps of one run, and its denoised series if that was asked for."""

    alff = Output(_ending("alff"), Description="Mean amplitude density in the band, per root Hz")
    falff = Output(_ending("falff"))
    rsfa = Output(_ending("rsfa"))
    frsfa = Output(_ending("frsfa"))
    percentalff = OptionalOutput(_ending("percentalff"), Description="ALFF in % of the mean signal")
    percentrsfa = OptionalOutput(_ending("percentrsfa"), Description="RSFA in % of the mean signal")
    malff = OptionalOutput(_ending("malff"), Description="ALFF over its mean in the brain")
    zalff = OptionalOutput(_ending("zalff"), Description="ALFF as a z-score over the brain")
    zfalff = OptionalOutput(_ending("zfalff"), Description="fALFF as a z-score over the brain")
    reho = Output(_ending("reho"), Neighbourhood=NEIGHBOURHOOD)
    chi_square = Output(_ending("chisquare"), Neighbourhood=NEIGHBOURHOOD)
    denoised = OptionalOutput("space-{space}_desc-denoised_bold.nii.gz", SkullStripped=True)

    bold: PreprocessedBold


def _stretched(image: Image, measure: str) -> slices.Map:
    low, high = np.percentile(image.data[image.data != 0], [2, 99])
    return slices.Map(image, measure, low, high, "cividis", floor=0.0)


def _show(page: Page, result: VoxelMaps, subject: Results) -> None:
    """Add a strip of slices for ReHo and one for fALFF."""
    scan, pictures = scan_title("BOLD", result.entities), result.bold.anatomy.pictures()

    def draw() -> Any:
        maps = {"ReHo": read_image(result.reho), "fALFF": read_image(result.falff)}
        rows = [([_stretched(image, name)], slices.STRIP[0], name) for name, image in maps.items()]
        return slices.stacked(pictures.frame(), rows)

    page.figure(
        f"Regional homogeneity and low-frequency amplitude: {scan}",
        "Both are normally highest in the cortex, above all at the back of the midline, and low in "
        "white matter.",
        draw,
    )


@step("maps", datatype="func", title="ReHo and ALFF maps", section="BOLD", figure=_show)
def voxel_maps(
    out: Outputs, bold: PreprocessedBold, denoising: DenoisingSettings, settings: MapSettings
) -> VoxelMaps:
    """Write ReHo of the denoised series, and the ALFF family of its regression with no filter."""
    values, mask, denoiser = bold.read_run(denoising, threads=out.threads)
    amplitudes = alff_maps(
        values.copy() if settings.smoothing_mm else values,
        mask,
        repetition_time=bold.repetition_time,
        band=settings.band_hz,
        kept=denoiser.kept,
        nuisance=strategy_regressors(read_own_table(bold.confounds), denoising.strategy),
        smoothing_mm=settings.smoothing_mm,
        threads=out.threads,
    )
    for name in (*ALFF_MEASURES, *SCALED_MEASURES):
        out.image(getattr(VoxelMaps, name), amplitudes.maps[name], Band=settings.band_hz)
    denoiser.clean_in_place(values)
    for name, image in reho_maps(values, mask, kept=denoiser.kept, threads=out.threads).items():
        out.image(getattr(VoxelMaps, name), image)
    smoothed = ""
    if settings.smoothing_mm:
        smooth_in_place(values, mask, settings.smoothing_mm, threads=out.threads)
        smoothed = f", after smoothing by {settings.smoothing_mm:g} mm,"
    if settings.write_denoised or settings.smoothing_mm:
        path = out.path(
            VoxelMaps.denoised,
            RepetitionTime=bold.repetition_time,
            TaskName=bold.entities.get("task"),
            CensoredVolumes=np.flatnonzero(~denoiser.kept),
        )
        write_masked(path, values, mask, repetition_time=bold.repetition_time)
    out.describe(
        f"Regional homogeneity (Zang et al. 2004) was mapped over {NEIGHBOURHOOD} voxels, "
        f"and{smoothed} ALFF, fALFF, RSFA and fRSFA from {settings.band_hz[0]:g} to "
        f"{settings.band_hz[1]:g} Hz (Taylor and Saad 2013), corrected for the power that "
        "censoring and regression removed."
    )
    return VoxelMaps(bold=bold)
