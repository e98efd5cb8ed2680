"""An atlas in a subject: on the T1w's grid, and on that of a BOLD or diffusion series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcsc_bids.anatomy.parcels import GROWTH_MM, fit_atlas
from fcsc_bids.anatomy.regions import coverage, covered_enough, majority_labels
from fcsc_bids.arrays import Mask
from fcsc_bids.bids.derivatives import AtlasChoice, published_atlas
from fcsc_bids.features.preprocessing.t1w_step import AnatomyFiles, PreprocessedT1w
from fcsc_bids.formats.images import read_labels
from fcsc_bids.formats.region_tables import number_by_row
from fcsc_bids.geometry.image import Grid, Image
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.reports.anatomy import add_parcels
from fcsc_bids.reports.page import Page
from fcsc_bids.reports.references import cited_atlas
from fcsc_bids.resources.atlases import Atlas


class SubjectAtlas(Result):
    """An atlas's own label numbers, on the T1w's grid."""

    labels = Output("space-{space}_dseg.nii.gz")
    labels_table = Output("space-{space}_dseg.tsv", extra=True)
    in_template = OptionalOutput("space-{template}_dseg.nii.gz")  # of a subject's own atlas

    t1w: PreprocessedT1w
    atlas: AtlasChoice

    def choice(self) -> AtlasChoice:
        """What to give the steps that use these labels, so that they rerun when those change."""
        return _PlacedChoice(self.atlas.name, self.atlas.fingerprint, self)


@dataclass(frozen=True)
class _PlacedChoice(AtlasChoice):
    placed: SubjectAtlas


def write_subject_atlas(out: Outputs, atlas: Atlas, rows: Image) -> None:
    """Write a subject's label image and table, from an image of the table's `rows`, from 1."""
    numbers = atlas.table["index"].to_numpy(dtype=np.int32)
    out.image(SubjectAtlas.labels, atlas.painted(numbers, rows))
    out.table(SubjectAtlas.labels_table, atlas.table)


def _show(page: Page, placed: SubjectAtlas, subject: Results) -> None:
    add_parcels(page, placed.t1w.pictures(), placed.atlas.name, placed.labels)


@step("atlas", datatype="anat", title="atlas in the T1w's space", section="Anatomy", figure=_show)
def place_atlas(out: Outputs, t1w: PreprocessedT1w, choice: AtlasChoice) -> SubjectAtlas:
    """Warp an atlas to the subject, and fit it to the subject's tissue."""
    atlas = published_atlas(out.root, choice.name)
    write_subject_atlas(out, atlas, fit_atlas(atlas.labels, t1w.read_anatomy()))
    out.describe(
        f"Regions of {cited_atlas(atlas.name)} were warped to each subject, cut back to that "
        f"subject's grey matter, and grown through it by up to {GROWTH_MM:g} mm."
    )
    return SubjectAtlas(t1w=t1w, atlas=choice)


def subject_labels(atlas: Atlas, anatomy: AnatomyFiles) -> Image:
    """The atlas's rows on the anatomy's grid: as placed on the T1w, or else fitted now."""
    if isinstance(anatomy, PreprocessedT1w):
        subject = Results(anatomy.root, anatomy.record.owner)
        for placed in subject.after(anatomy, SubjectAtlas, atlas=atlas.name):
            return number_by_row(read_labels(placed.labels), atlas.table["index"].to_numpy())
    return fit_atlas(atlas.labels, anatomy.read_anatomy())


def labels_on_grid(atlas: Atlas, anatomy: AnatomyFiles, grid: Grid) -> Image:
    """The atlas's rows on the grid of a series."""
    return majority_labels(subject_labels(atlas, anatomy), grid)


def covered_regions(
    out: Outputs, table: Output, atlas: Atlas, labels: Image, measured: Image, least: float
) -> Mask:
    """The regions that `measured` covers well enough. Each one's coverage is written to `table`."""
    shares = coverage(labels, len(atlas), measured.data)
    out.table(table, pd.DataFrame({"Node": atlas.names, "coverage": shares}))
    return covered_enough(shares, least, atlas.name)
