"""A raw diffusion series' gradient tables."""

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.bids.sources import Source
from fcsc_bids.diffusion.gradients import B0_THRESHOLD, LEAST_WEIGHTED_VOLUMES, Gradients
from fcsc_bids.errors import UserError
from fcsc_bids.formats.gradient_tables import HIGHEST_REFERENCE_B, read_gradients
from fcsc_bids.formats.images import Header, read_header
from fcsc_bids.formats.tables import read_number_rows


def check_dwi(source: Source, b0_threshold: float) -> tuple[Header, Gradients, Mask]:
    """Check a series' header and tables; return both, and a mask of the volumes to keep."""
    header = read_header(source.path)
    bval, bvec = (source.required_companion(ending).path for ending in (".bval", ".bvec"))
    return header, *read_gradients(
        bval, bvec, header.grid, header.volumes, b0_threshold=b0_threshold
    )


def stated_bvalues(source: Source) -> Array | None:
    """Read the (volumes,) b-values; None if no table fits the image, or it is not in s/mm2."""
    try:
        if not (table := source.companion(".bval")):
            return None
        bvalues = read_number_rows(table.path, allow_missing=False).ravel()
        fits = len(bvalues) == read_header(source.path).volumes
    except UserError:
        return None
    in_other_units = len(bvalues) > LEAST_WEIGHTED_VOLUMES and 0 < bvalues.max() < 5
    return bvalues if fits and not in_other_units else None


def b0_volumes(source: Source) -> list[int] | None:
    """The volumes that can serve for distortion correction; None where no table tells."""
    if (bvalues := stated_bvalues(source)) is None:
        return None
    limit = min(bvalues.min() + B0_THRESHOLD, HIGHEST_REFERENCE_B)
    return [int(volume) for volume in np.flatnonzero(bvalues <= limit)]
