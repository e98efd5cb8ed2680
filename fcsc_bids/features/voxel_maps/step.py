"""From a preprocessed BOLD run: ReHo and the ALFF family, and the denoised series."""

import numpy as np

from fcsc_bids.features.preprocessing.bold_figures import add_local_maps
from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.formats.images import write_masked
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.functional.alff import ALFF_MEASURES, SCALED_MEASURES
from fcsc_bids.functional.denoising import DenoisingSettings, strategy_regressors
from fcsc_bids.functional.voxel_maps import NEIGHBOURHOOD, MapSettings, local_maps
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.page import Page, scan_title


def _ending(statistic: str) -> str:
    return f"space-{{space}}_stat-{statistic}_boldmap.nii.gz"


class VoxelMaps(Result):
    """Of one run."""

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


def _show(page: Page, maps: VoxelMaps, subject: Results) -> None:
    title = scan_title("BOLD", maps.entities)
    add_local_maps(page, maps.bold.anatomy.pictures(), title, maps.reho, maps.falff)


@step("maps", datatype="func", title="ReHo and ALFF maps", section="BOLD", figure=_show)
def voxel_maps(
    out: Outputs, bold: PreprocessedBold, denoising: DenoisingSettings, settings: MapSettings
) -> VoxelMaps:
    """ReHo of the denoised series; the ALFF family of the same regression without its filter."""
    values, mask, denoiser = bold.read_run(denoising, threads=out.threads)
    maps = local_maps(
        values,
        mask,
        denoiser,
        strategy_regressors(read_own_table(bold.confounds), denoising.strategy),
        settings,
        repetition_time=bold.repetition_time,
        threads=out.threads,
    )
    for name in (*ALFF_MEASURES, *SCALED_MEASURES):
        out.image(getattr(VoxelMaps, name), maps[name], Band=settings.band_hz)
    for output in (VoxelMaps.reho, VoxelMaps.chi_square):
        out.image(output, maps[output.role])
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
