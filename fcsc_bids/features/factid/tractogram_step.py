"""The whole-brain deterministic tractogram."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.features.factid.fibres import Fibres
from fcsc_bids.findings import note
from fcsc_bids.formats.streamline_batches import read_batches, write_batches
from fcsc_bids.pipeline.engine.declarations import (
    OptionalOutput,
    Output,
    Result,
    must_match,
    quality,
)
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.figures import glass, style
from fcsc_bids.reports.page import Page, scan_title
from fcsc_bids.resources.templates import template_grid
from fcsc_bids.tracking.shuffling import shuffled
from fcsc_bids.tracking.streamlines import Streamlines, streamline_batches
from fcsc_bids.tracking.white_matter import crossing_share


@dataclass(frozen=True)
class TractogramSettings:
    """The format, and whether a copy in template space is written too."""

    format: str = "trx"
    in_template: bool = False


class Tractogram(Result):
    """A series' deterministic streamlines. The files' extension is the format asked for."""

    file = Output("space-{space}_tractogram.")
    in_template = OptionalOutput("space-{template}_tractogram.")

    fibres: Fibres = must_match(ignoring=("seed",))
    model: str = must_match(
        warning="CSD gives more and longer streamlines than the tensor. Run all with "
        "--diffusion-model tensor, or add the protocol to --design."
    )
    streamlines: int = quality("streamlines", "Streamlines")
    crossing_share: float


def _show(page: Page, tractogram: Tractogram, subject: Results) -> None:
    """Add the tractogram from three sides."""
    scan, streamlines = scan_title("DWI", tractogram.entities), tractogram.streamlines
    some = cache(lambda: glass.longer_sample(read_batches(tractogram.file), streamlines))

    def draw(palette: str) -> Any:
        return glass.tractogram_views(some(), palette)

    page.figure(
        f"Tractogram of {scan}: {streamlines:,} streamlines on the {tractogram.model} model",
        "A sample of the longer half, from above, behind and the side, in the colours of the FA "
        "map. The hemispheres should look alike, and be joined by the corpus callosum.",
        {name: partial(draw, name) for name in style.DIRECTION_PALETTES},
    )


@step("tractogram", datatype="dwi", title="tractogram", section="Diffusion", figure=_show)
def whole_brain_tractogram(
    out: Outputs, fibres: Fibres, settings: TractogramSettings
) -> Tractogram:
    """Deterministic FACTID from eight seeds in every white-matter voxel."""
    tracking, rules = fibres.tracker().track("det"), fibres.settings
    stop = "the edge of the white matter" if fibres.csd else f"FA under {rules.minimum_fa:g}"
    sidecar: dict[str, Any] = {
        "Model": fibres.model,
        "StreamlineSeeding": "2 x 2 x 2 seeds in each white-matter voxel",
        "StreamlinePropagation": "FACTID",
        "StreamlineTermination": f"{stop}; a turn over {rules.maximum_angle_deg:g} degrees",
        "StreamlineAcceptanceCriteria": f"{rules.minimum_length_mm:g} mm or longer",
    }
    to_template = fibres.anatomy.normalization().subject_to_template
    ends = [np.zeros((0, 2, 3))]

    def batches() -> Iterator[Streamlines]:
        for batch in streamline_batches(tracking, threads=out.threads):
            ends.append(batch.ends())
            yield batch

    path = out.path(Tractogram.file, extension=settings.format)
    write_batches(path, shuffled(batches()), tracking.domain.grid)
    if not (count := sum(map(len, ends))):
        fault = f"gives no streamline of {rules.minimum_length_mm:g} mm"
        raise TooLittleDataError(fault, "Check its FA map.")
    out.path(Tractogram.file, extension=settings.format, Count=count, **sidecar)  # now it is known
    if settings.in_template:
        path = out.path(Tractogram.in_template, extension=settings.format, Count=count, **sidecar)
        again = shuffled(streamline_batches(tracking, threads=out.threads))
        write_batches(path, (batch.mapped(to_template) for batch in again), template_grid(2.0))
    note(
        "info",
        f"The series has {fibres.tensor.csd_directions} directions fit for CSD.",
        f"Tracking used the {fibres.model} model.",
    )
    out.describe(
        "Deterministic FACTID (Taylor et al. 2012) followed "
        f"{'the CSD peaks' if fibres.csd else 'the first eigenvector'} from eight seeds a voxel, "
        f"stopping at {stop} or a turn over {rules.maximum_angle_deg:g} degrees, and kept "
        f"streamlines of {rules.minimum_length_mm:g} mm or more."
    )
    return Tractogram(
        fibres=fibres,
        model=fibres.model,
        streamlines=count,
        crossing_share=round(crossing_share(to_template(np.concatenate(ends).reshape(-1, 3))), 4),
    )
