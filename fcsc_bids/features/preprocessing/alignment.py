"""What the results of BOLD and diffusion preprocessing share: their alignment to the anatomy."""

from typing import TypedDict

from fcsc_bids.anatomy.defacing import without_face
from fcsc_bids.features.preprocessing.alignment_figures import add_coregistration, add_distortion
from fcsc_bids.features.preprocessing.t1w_step import AnatomyFiles, PreprocessedT1w, write_anatomy
from fcsc_bids.findings import Check
from fcsc_bids.formats.transform_files import write_affine
from fcsc_bids.geometry.image import Grid, Image
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, must_match
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.preprocessing.alignment import Alignment, EpiReference, large_shift_mm
from fcsc_bids.reports.page import Page

METHODS = {
    "pepolar": "from a pair of images with opposite phase encoding (PEPOLAR)",
    "phasediff": "from a phase-difference field map",
    "phases": "from a field map of two phase images",
    "direct": "from a measured field map",
    "anatomy": "by a registration to the T1-weighted image along the phase-encoding axis",
}


class PreprocessedEpi(AnatomyFiles):
    """A BOLD or diffusion series in the T1w's space, or in its own if there is no T1w."""

    mask = Output("space-{space}_desc-brain_mask.nii.gz", Type="Brain")
    confounds = Output("desc-confounds_timeseries.tsv")
    reference = Output("space-{space}_{reference}.nii.gz")
    unaligned = OptionalOutput("space-{space}_desc-unaligned_{reference}.nii.gz", extra=True)
    distorted = OptionalOutput("space-{space}_desc-distorted_{reference}.nii.gz", extra=True)
    coregistration = OptionalOutput(
        "from-{reference}_to-T1w_mode-image_desc-coreg_xfm.txt", extra=True
    )

    t1w: PreprocessedT1w | None
    distortion: str = must_match(  # a key of `METHODS`, "none" or "imported"
        warning="Frontal and temporal regions may differ between them for that reason alone."
    )
    distortion_mm: float | None = None  # the shift that one brain voxel in twenty exceeds

    @property
    def anatomy(self) -> AnatomyFiles:
        """The T1w's files, or the series' own where it stood in for one."""
        return self.t1w or self


class AlignmentFields(TypedDict):
    """Fields of a `PreprocessedEpi`."""

    registration: Check
    distortion: str
    distortion_mm: float | None


def write_alignment(
    out: Outputs,
    epi: EpiReference,
    alignment: Alignment,
    grid: Grid,
    modality: str,
    registration: Check,
) -> AlignmentFields:
    """Write the reference on `grid` before and after each correction, and the transform."""
    fit, distortion, in_t1w = alignment.fit, alignment.distortion, "space" in out.entities
    brain = Image(fit.anatomy.mask.data, fit.anatomy_to_epi @ fit.anatomy.mask.affine)
    acquired = without_face(epi.image, brain)
    corrected = without_face(distortion.correct(epi.image), brain) if distortion else acquired
    out.image(PreprocessedEpi.reference, resample(corrected, grid, fit.anatomy_to_epi))
    if distortion:
        out.image(PreprocessedEpi.distorted, resample(acquired, grid, fit.anatomy_to_epi))
        out.describe(
            f"Susceptibility distortion of the {modality} data was estimated "
            f"{METHODS[alignment.method]}."
        )
    if in_t1w:
        out.image(PreprocessedEpi.unaligned, resample(acquired, grid))
        write_affine(out.path(PreprocessedEpi.coregistration), fit.anatomy_to_epi)
        out.describe(
            f"The {modality} reference was registered rigidly to the T1-weighted image, by local "
            "linear regression (after Wein et al. 2008)."
        )
    else:
        write_anatomy(out, PreprocessedEpi, fit.anatomy)
        out.describe(
            f"Without a T1-weighted image, the {modality} reference was registered deformably to "
            "the template."
        )
    return {
        "registration": registration,
        "distortion": alignment.method,
        "distortion_mm": round(large_shift_mm(epi, distortion), 2) if distortion else None,
    }


def show_alignment(page: Page, run: PreprocessedEpi) -> None:
    """Add the figures of the coregistration, and of any distortion correction."""
    pictures = run.anatomy.pictures()
    if run.t1w:
        add_coregistration(page, pictures, run.unaligned, run.distorted or run.reference)
    else:
        pictures.add_normalization(page)
    add_distortion(page, pictures, run.distortion, run.distortion_mm, run.distorted, run.reference)
