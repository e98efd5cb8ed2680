"""The whole-brain tractogram, and an atlas's structural matrices."""

from typing import Any

import numpy as np

from fcsc_bids.arrays import Mask
from fcsc_bids.bids.derivatives import published_atlas, read_normalization
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.findings import note
from fcsc_bids.formats.images import read_mask
from fcsc_bids.formats.tractograms import write_tractogram
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.participant.connectivity import atlas_on_grid
from fcsc_bids.pipeline.participant.fibres import SCALARS, Fibres
from fcsc_bids.pipeline.participant.settings import AtlasChoice, TractogramSettings
from fcsc_bids.resources.templates import template_grid
from fcsc_bids.tracking.connectome import Connectome, connection_probability, connectomes
from fcsc_bids.tracking.streamlines import collect_streamlines

_MEASURES = {
    "count": "Streamlines",
    "voxels": "Voxels that the streamlines cross",
    "length": "Streamline length from one region to the other, in mm",
    **{name: f"{name.upper()} over the voxels that the streamlines cross" for name in SCALARS},
}


def write_structural(
    step: Step, connectome: Connectome, names: list[str], known: Mask, *, segment: str = ""
) -> None:
    """Every matrix of a connectome, with n/a for the regions that are not `known`."""
    for role, matrix in connectome.matrices.items():
        measure = _MEASURES[role.removesuffix("_sd")] + (" (SD)" if role.endswith("_sd") else "")
        step.matrix(
            role, np.where(np.outer(known, known), matrix, np.nan), names, measure, segment=segment
        )


@step_kind("tractogram", "dwi", "tractogram", version=1)
def whole_brain_tractogram(step: Step, fibres: Fibres, settings: TractogramSettings) -> None:
    """Deterministic FACTID from eight seeds in every white-matter voxel."""
    tracking, rules = fibres.deterministic(), fibres.settings
    streamlines = collect_streamlines(tracking, threads=step.threads)
    if len(streamlines) == 0:
        raise TooLittleDataError(
            f"gives no streamline of {rules.minimum_length_mm:g} mm", "Check its FA map."
        )
    stop = "the edge of the white matter" if fibres.csd else f"FA under {rules.minimum_fa:g}"
    sidecar: dict[str, Any] = {
        "Model": fibres.model,
        "Count": len(streamlines),
        "StreamlineSeeding": "2 x 2 x 2 seeds in each white-matter voxel",
        "StreamlinePropagation": "FACTID",
        "StreamlineTermination": f"{stop}; a turn over {rules.maximum_angle_deg:g} degrees",
        "StreamlineAcceptanceCriteria": f"{rules.minimum_length_mm:g} mm or longer",
    }
    write_tractogram(
        step.path(f"tractogram_{settings.format}", **sidecar), streamlines, tracking.domain.grid
    )
    to_template = read_normalization(fibres.anatomy).subject_to_template
    if settings.in_template:
        path = step.path(f"template_tractogram_{settings.format}", **sidecar)
        write_tractogram(path, streamlines.mapped(to_template), template_grid(2.0))
    sides = to_template(streamlines.ends().reshape(-1, 3))[:, 0].reshape(-1, 2)
    crossing = (sides.min(axis=1) < -5) & (sides.max(axis=1) > 5)
    step.metrics |= {
        "model": fibres.model,
        "streamlines": len(streamlines),
        "crossing_share": round(crossing.mean(), 4),
    }
    directions = fibres.tensor.metrics["csd_directions"]
    note(
        "info",
        f"The series has {directions} directions fit for CSD.",
        f"Tracking used the {fibres.model} model.",
    )
    step.describe(
        "Deterministic FACTID (Taylor et al. 2012) followed "
        f"{'the CSD peaks' if fibres.csd else 'the first eigenvector'} from eight seeds a voxel, "
        f"stopping at {stop} or a turn over {rules.maximum_angle_deg:g} degrees, and kept "
        f"streamlines of {rules.minimum_length_mm:g} mm or more."
    )


@step_kind("connectome", "dwi", "structural connectivity", version=1)
def atlas_connectome(
    step: Step, fibres: Fibres, choice: AtlasChoice, minimum_coverage: float
) -> None:
    """Counts and tract properties from the tractogram; probabilities from many more seeds."""
    atlas = published_atlas(fibres.dwi.root, choice.name)
    labels, covered = atlas_on_grid(
        step, atlas, fibres.anatomy, read_mask(fibres.dwi["mask"]), minimum_coverage
    )
    targets = fibres.targets(labels, len(atlas))
    (connectome,) = connectomes(
        fibres.deterministic(), [targets], fibres.maps(*SCALARS), threads=step.threads
    )
    write_structural(step, connectome, atlas.names, covered)
    tracking = fibres.probabilistic(seed_region=targets.labels.data > 0)
    probability = connection_probability(tracking, targets, threads=step.threads)
    probability[~np.outer(covered, covered)] = np.nan
    step.matrix(
        "probability", probability, atlas.names, "Connection probability (Bowman et al. 2012)"
    )
    step.image(
        "targets", atlas.painted(atlas.table["index"].to_numpy(dtype=np.int32), targets.labels)
    )
    joined = (connectome.matrices["count"] > 0) & ~np.eye(len(atlas), dtype=bool)
    reached = float(joined[covered].any(axis=1).mean()) if covered.any() else 0.0
    step.metrics |= {"reached_share": round(reached, 3), "density": round(joined.mean(), 4)}
    if reached < 0.9:
        note(
            "warning",
            f"Streamlines join only {reached:.0%} of the covered regions to another.",
            "Look at the FA map and the tractogram.",
        )
    step.describe(
        f"The {atlas.name} regions were grown by 4 mm, stopping at white matter. Streamline "
        "counts and tract properties came from the deterministic streamlines, and connection "
        f"probabilities from {fibres.describe_probabilistic()}."
    )
