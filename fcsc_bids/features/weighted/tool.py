"""`fcsc connectome`."""

from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.errors import DataError, UserError
from fcsc_bids.findings import counted, listed, note
from fcsc_bids.formats import images
from fcsc_bids.formats.parcellations import read_label_image, regions_of
from fcsc_bids.formats.region_tables import number_by_row, table_beside
from fcsc_bids.formats.scalar_maps import read_scalar_map
from fcsc_bids.formats.streamline_batches import read_batches
from fcsc_bids.formats.streamline_tables import read_weights, write_weights
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.geometry.image import Image
from fcsc_bids.pipeline.tools.running import Workspace
from fcsc_bids.threads import thread_map
from fcsc_bids.tracking.endpoints import (
    StreamlineSummary,
    Summarizer,
    assign_ends,
    endpoint_matrices,
)
from fcsc_bids.tracking.fixels import Fixels, Visits, normalize_fod, segment_fixels, tissues_on
from fcsc_bids.tracking.sift2 import sift2
from fcsc_bids.tracking.space_check import space_mismatch
from fcsc_bids.tracking.streamlines import Streamlines


def _read_tissues(path: Path) -> Image:
    """CSF, grey and white matter, from those three, from MRtrix3's 5TT, or from white alone."""
    image = images.read_image(path)
    shares = image.data.reshape(*image.grid.shape, -1)
    if shares.shape[3] not in (1, 3, 5) or not 0 < shares.max() < 1.1:
        fault = "is not one, three or five volumes of shares from 0 to 1"
        raise UserError(path, fault, "Give white matter; CSF, grey and white matter; or a 5TT.")
    if shares.shape[3] == 1:
        shares = np.concatenate([0 * shares, 1 - shares, shares], axis=3)
    elif shares.shape[3] == 5:
        cortex, nuclei, white, fluid, _ = np.moveaxis(shares, 3, 0)
        shares = np.stack([fluid, cortex + nuclei, white], axis=3)
    return image.like(shares)


@dataclass(frozen=True)
class EndpointConnectome:
    """Writes `endpoints`, `length` and a matrix for each map; with weights, `weight` too."""

    tractogram: Path
    labels: Path
    table: Path | None
    weights: Path | None
    fod: Path | None
    tissues: Path | None
    multi_tissue: bool
    maps: tuple[tuple[str, Path], ...]
    radius_mm: float
    check_space: bool

    def _fixels(self, path: Path, threads: int) -> Fixels:
        fod = images.read_image(path, 4)
        if self.tissues:
            shares = tissues_on(fod.grid, _read_tissues(self.tissues))
        else:
            shares = fod.like((fod.data[..., :1] > 0) * np.array([0, 0, 1], dtype=np.float32))
            done = "Every voxel of the FOD was taken as white matter; --tissues gives a better fit."
            note("warning", "No tissue maps were given.", done, path)
        try:
            fod = normalize_fod(fod, shares)
            return segment_fixels(fod, shares, holds_grey=not self.multi_tissue, threads=threads)
        except DataError as error:
            raise UserError(path, error.fault, error.remedy) from error

    def _read_streamlines(
        self, fixels: Fixels | None, threads: int
    ) -> tuple[StreamlineSummary, list[Visits], Mask]:
        """Of those with two points or more, which the mask marks."""
        summarize = Summarizer({name: read_scalar_map(path) for name, path in self.maps})

        def digest(batch: Streamlines) -> tuple[StreamlineSummary, Visits | None, Mask]:
            usable = batch.sizes > 1
            batch = batch if usable.all() else batch.subset(usable)
            return summarize(batch), fixels.visits(batch) if fixels else None, usable

        batches, parts = read_batches(self.tractogram), []
        while group := list(islice(batches, 4 * threads)):
            parts += thread_map(digest, group, threads)
        if not any(len(summary) for summary, _, _ in parts):
            raise UserError(self.tractogram, "holds no streamline", "Check how it was made.")
        summaries, visits, usable = zip(*parts, strict=True)
        return StreamlineSummary.joined(summaries), list(visits), np.concatenate(usable)

    def _check_space(self, summary: StreamlineSummary, assigned: Array, labels: Image) -> None:
        if not (evidence := space_mismatch(summary.ends, assigned, labels)):
            return
        fault = f"is not in the space of {self.labels.name}: {evidence}"
        if self.check_space:
            remedy = (
                "Bring the labels into the tractogram's space, and view one over the other. If "
                "they do match, pass --skip-space-check."
            )
            raise UserError(self.tractogram, fault, remedy)
        note("warning", f"It seems that the tractogram {fault}.", "It was used, as asked.")

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        threads, image = workspace.threads, read_label_image(self.labels)
        regions = regions_of(self.labels, image, self.table or table_beside(self.labels))
        labels, names = number_by_row(image, regions["index"].to_numpy()), list(regions["name"])
        weights = read_weights(self.weights) if self.weights else None
        fixels = self._fixels(self.fod, threads) if self.fod else None
        summary, visits, usable = self._read_streamlines(fixels, threads)
        if self.weights and weights is not None and len(weights) != len(usable):
            fault = f"has {len(weights)} weights, for {counted(len(usable), 'streamline')}"
            raise UserError(self.weights, fault, f"Give the weights of {self.tractogram.name}.")
        assigned = assign_ends(summary.ends, labels, radius_mm=self.radius_mm, threads=threads)
        self._check_space(summary, assigned, labels)
        if fixels:
            weighting, weights = sift2(fixels, visits, threads=threads), np.zeros(len(usable))
            weights[usable] = weighting.weights
            write_weights(workspace.folder / "weights.txt", weights)
            workspace.figures["Misfit"] = [weighting.misfit_before, weighting.misfit_after]
        if weights is not None:
            summary = replace(summary, weights=weights[usable])
        for name, path in self.maps:
            if (share := np.isnan(summary.means[name]).mean()) > 0.05:
                seen = f"The map has no value along {share:.0%} of the streamlines."
                note("warning", seen, "Its means leave those out; check its space.", path)
        present = np.bincount(labels.data.ravel("K"), minlength=len(names) + 1)[1:] > 0
        reached = np.bincount(assigned.ravel(), minlength=len(names) + 1)[1:] > 0
        for regions_hit, seen, done in (
            (~present, "The image lacks these regions", "They are n/a."),
            (present & ~reached, "No streamline ends in", "Check that both files share a space."),
        ):
            if regions_hit.any():
                note("warning", f"{seen}: {listed(np.array(names)[regions_hit].tolist())}.", done)
        for name, matrix in endpoint_matrices(summary, assigned, len(names)).items():
            matrix = np.where(np.outer(present, present), matrix, np.nan)
            write_table(workspace.folder / f"{name}.tsv", matrix_table(matrix, names))
        workspace.figures |= {"Streamlines": len(usable), "Assigned": assigned.all(axis=1).sum()}
