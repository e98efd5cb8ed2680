"""Rebuild the shipped warp that brings atlases drawn on Colin27, such as AAL, into the template."""

import numpy as np

from fcsc_bids.anatomy.normalization import SPACING, normalize
from fcsc_bids.formats.transform_files import write_warp
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.geometry.transforms import Warp
from fcsc_bids.resources import templates

if __name__ == "__main__":
    colin = templates.shipped_image("tpl-Colin27_desc-brain_T1w.nii.gz")
    warps, score = normalize(colin, templates.template_brain(SPACING), start=np.eye(4))
    field = resample(warps.template_to_subject.displacement, templates.template_grid(4.0))
    write_warp(templates.COLIN_TO_TEMPLATE, Warp(field.like(np.rint(field.data * 8) / 8)))
    print(f"Registration score: {score:.2f}")
