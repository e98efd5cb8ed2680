"""The T1w step, and the atlas in the subject's space."""

import numpy as np
import pandas as pd

from fcsc_bids.anatomy.averaging import average_images
from fcsc_bids.anatomy.quality import judge_mask, judge_registration
from fcsc_bids.anatomy.subject import Anatomy, anatomy_from_t1w
from fcsc_bids.bids.derivatives import published_atlas, read_normalization
from fcsc_bids.bids.records import Record
from fcsc_bids.bids.scans import Scan
from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import UserError
from fcsc_bids.formats.images import read_image, read_mask
from fcsc_bids.formats.surfaces import write_surface
from fcsc_bids.formats.transform_files import write_warp
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import resample_mask, sample
from fcsc_bids.geometry.surface import boundary_surface
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.participant.settings import AtlasChoice
from fcsc_bids.resources.templates import TEMPLATE, TISSUES


def write_anatomy(step: Step, anatomy: Anatomy) -> None:
    """The T1w's files, or those of a run that stands in for it."""
    is_t1w = step.datatype == "anat"
    step.image("t1w" if is_t1w else "epi_anatomy", anatomy.reference, SkullStripped=False)
    step.image("anat_mask" if is_t1w else "epi_anatomy_mask", anatomy.mask, Type="Brain")
    for name in TISSUES:
        # Steps of 1/256 are far finer than the estimate, and make the files a tenth the size.
        step.image(
            f"tissue_{name}", anatomy.mask.like(np.rint(anatomy.tissue(name).data * 256) / 256)
        )
    # A file that takes images one way takes points the other.
    write_warp(step.path("to_template"), anatomy.normalization.template_to_subject)
    write_warp(step.path("from_template"), anatomy.normalization.subject_to_template)
    if is_t1w:
        classes = anatomy.tissues.data[anatomy.mask.data].argmax(axis=1) + 1
        step.image("tissues", unmask(classes.astype(np.uint8), anatomy.mask))
        step.table("tissues_table", pd.DataFrame({"index": [1, 2, 3], "name": TISSUES}))
        write_surface(step.path("surface"), boundary_surface(anatomy.tissue("WM")))
        step.metrics |= judge_mask(anatomy)


def read_given_mask(source: Source, t1w: Image) -> Image:
    """On the T1w's grid, whichever grid it came on."""
    mask = resample_mask(read_mask(source.path), t1w.grid)
    if (millilitres := mask.data.sum() * mask.grid.voxel_volume / 1000) < 100:
        fault = f"covers only {millilitres:.0f} ml of the T1w"
        raise UserError(source.path, fault, "Give a brain mask in the T1w's own space.")
    return mask


@step_kind("anat", "anat", "T1w", version=1)
def preprocess_t1w(step: Step, scan: Scan, given_mask: Source | None) -> None:
    """Bias correction, brain mask, tissues, surface, and registration to the template."""
    t1w = average_images([read_image(source.path, 3) for source in scan.sources])
    mask = read_given_mask(given_mask, t1w) if given_mask else None
    anatomy, score = anatomy_from_t1w(t1w, mask=mask, threads=step.threads)
    step.metrics["registration"] = judge_registration("T1w to template", score)
    write_anatomy(step, anatomy)
    if len(scan.sources) > 1:
        step.describe("Repeated T1-weighted images were aligned rigidly and averaged.")
    masked = (
        "with a mask that the user supplied"
        if given_mask
        else "by registration of the Colin27 head (Holmes et al. 1998)"
    )
    step.describe(
        "The T1-weighted image was corrected for bias with N4 (Tustison et al. 2010), "
        f"skull-stripped {masked}, registered deformably to {TEMPLATE} (Fonov et al. 2011) with "
        "greedy (Yushkevich et al. 2016), and divided into CSF, grey and white matter by a "
        "Gaussian mixture with spatial priors."
    )


@step_kind("atlas", "anat", "atlas in the T1w's space", version=1)
def place_atlas(step: Step, anat: Record, choice: AtlasChoice) -> None:
    """The atlas's own label numbers, on the T1w's grid."""
    atlas, mask = published_atlas(anat.root, choice.name), read_mask(anat["anat_mask"])
    rows = sample(
        atlas.labels, read_normalization(anat).subject_to_template(mask.support()), order=0
    )
    step.image(
        "labels", atlas.painted(atlas.table["index"].to_numpy(dtype=np.int32), unmask(rows, mask))
    )
    step.table("labels_table", atlas.table)
