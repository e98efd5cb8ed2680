"""`fcsc track`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.findings import listed, note
from fcsc_bids.formats import images
from fcsc_bids.formats.scalar_maps import read_scalar_map
from fcsc_bids.formats.streamline_batches import write_batches
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.formats.transform_files import read_point_map
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import downsample
from fcsc_bids.pipeline.tools.label_images import Network, read_networks
from fcsc_bids.pipeline.tools.running import Workspace, read_mask_on
from fcsc_bids.resources.templates import template_grid
from fcsc_bids.tracking import factid
from fcsc_bids.tracking.connectome import Connectome, Targets, connectomes
from fcsc_bids.tracking.factid import TrackingSettings
from fcsc_bids.tracking.fod import fod_probabilistic
from fcsc_bids.tracking.paths import Tracking
from fcsc_bids.tracking.selection import through_regions
from fcsc_bids.tracking.shuffling import shuffled
from fcsc_bids.tracking.streamlines import streamline_batches

MOST_PAIR_MASKS = 1000
SCALARS = ("fa", "md", "rd", "ad")


@dataclass(frozen=True)
class Track:
    """Writes a matrix for each measure, `pairs.tsv`, `pair_voxels`, `pair_masks` and `tracts`."""

    model: Path
    rois: tuple[Path, ...]
    mode: Literal["det", "prob"]
    settings: TrackingSettings
    minimum_fraction: float
    logic: Literal["and", "or", "all"]
    stop_mask: Path | None
    csf: Path | None
    format: str
    to_template: Path | None
    kept_rounds: int
    seed: int
    maps: tuple[tuple[str, Path], ...] = ()

    def _read(self, name: str) -> Image:
        path = self.model / f"{name}.nii.gz"
        if not path.exists():
            remedy = (
                "Run `fcsc tensor` with --jackknife above 0."
                if name == "uncertainty"
                else "Give a folder that `fcsc tensor` or `fcsc csd` wrote."
            )
            raise UserError(path, "is missing", remedy, ExitCode.MISSING_INPUT)
        return images.read_image(path)

    def _tracker(self, workspace: Workspace, fa: Image) -> Callable[[TrackingSettings], Tracking]:
        of, has_fod = self.model / "fa.nii.gz", (self.model / "fod.nii.gz").exists()
        given = read_mask_on(self.stop_mask, fa.grid, of) if self.stop_mask else None
        white = given or fa.like(fa.data > self.settings.minimum_fa)
        workspace.figures["Model"] = "csd" if has_fod else "tensor"
        if not white.data.any():
            raise UserError(
                of, f"has no voxel over {self.settings.minimum_fa:g}", "Lower --min-fa."
            )
        if self.mode == "det":
            peaks = self._read("peaks" if has_fod else "e1")
            return lambda settings: factid.deterministic(peaks, white, settings)
        if has_fod:
            fod = self._read("fod")
            fluid = read_mask_on(self.csf, fa.grid, of).data if self.csf else None
            return lambda settings: fod_probabilistic(
                fod, white, settings, fluid=fluid, seed=self.seed
            )
        maps = {"fa": fa} | {name: self._read(name) for name in ("e1", "e2", "uncertainty")}
        return lambda settings: factid.probabilistic(
            maps, maps["uncertainty"], settings, white_matter=given, seed=self.seed
        )

    def _write_tracts(self, workspace: Workspace, tracking: Tracking, network: Network) -> None:
        keep = (
            None
            if self.logic == "all"
            else through_regions(network.labels.data[tracking.domain.data], self.logic)
        )
        batches = partial(streamline_batches, tracking, keep=keep, threads=workspace.threads)
        folder, grid = workspace.folder / network.folder, tracking.domain.grid
        to_template = read_point_map(self.to_template, grid) if self.to_template else None
        write_batches(folder / f"tracts.{self.format}", shuffled(batches()), grid)
        if to_template:
            mapped = (batch.mapped(to_template) for batch in shuffled(batches()))
            write_batches(folder / f"tracts_template.{self.format}", mapped, template_grid(2.0))

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        maps = {name: self._read(name) for name in SCALARS}
        maps |= {name: _read_map_on(path, maps["fa"]) for name, path in self.maps}
        networks = read_networks(self.rois, maps["fa"].grid, self.model / "fa.nii.gz")
        tracker = self._tracker(workspace, maps["fa"])
        tracking, fraction = tracker(self.settings), self.minimum_fraction * (self.mode == "prob")
        targets = [Targets(network.labels, len(network.names)) for network in networks]
        found = connectomes(
            tracking, targets, maps, minimum_fraction=fraction, threads=workspace.threads
        )
        workspace.figures["Seeds"] = int(tracking.white_matter.sum()) * tracking.seeds_per_voxel
        written = tracker(
            replace(self.settings, iterations=min(self.kept_rounds, self.settings.iterations))
        )
        for network, connectome in zip(networks, found, strict=True):
            _write_connectome(workspace, network, connectome, tracking, maps["fa"])
            if self.kept_rounds or self.mode == "det":
                self._write_tracts(workspace, written, network)


def _read_map_on(path: Path, fa: Image) -> Image:
    """On the tensor's grid; NaN where the map has no value, or does not reach."""
    image = read_scalar_map(path)
    if not image.grid.matches(fa.grid):
        known = np.isfinite(image.data)
        values, share = (
            downsample(image.like(data.astype(np.float32)), fa.grid).data
            for data in (np.where(known, image.data, 0), known)
        )
        image = fa.like(values / np.where(share >= 0.5, share, np.nan))
    missing = np.isnan(image.data[fa.data > 0]).mean()
    if missing == 1:
        fault = "has no value within the tensor's mask"
        raise UserError(path, fault, "Bring it into the space of the diffusion series.")
    if missing > 0.05:
        seen = f"The map has no value in {missing:.0%} of the tensor's mask."
        note("warning", seen, "Its means leave those voxels out; check its space.", path)
    return image


def _write_connectome(
    workspace: Workspace, network: Network, connectome: Connectome, tracking: Tracking, fa: Image
) -> None:
    folder, numbers = workspace.folder / network.folder, np.arange(1, len(network.names) + 1)
    known = np.isin(numbers, network.labels.data[fa.data > 0])
    reached = np.isin(numbers, network.labels.data[tracking.domain.data][tracking.white_matter])
    for hit, seen, done in (
        (~known, "lie outside the mask", "They are n/a."),
        (
            known & ~reached,
            "hold no white matter",
            "Few streamlines or none reach them; `fcsc roimaker --inflate` grows them.",
        ),
    ):
        if hit.any():
            note(
                "warning",
                f"These ROIs {seen}: {listed(np.array(network.names)[hit].tolist())}.",
                done,
            )
    for name, matrix in connectome.matrices.items():
        write_table(
            folder / f"{name}.tsv",
            matrix_table(np.where(np.outer(known, known), matrix, np.nan), network.names),
        )
    pairs = connectome.pair_table(network.names)
    write_table(folder / "pairs.tsv", pairs)
    code = workspace.code_of(fa.grid)
    images.write_image(folder / "pair_voxels.nii.gz", connectome.pairs_per_voxel(), code=code)
    if len(pairs) > MOST_PAIR_MASKS:
        note(
            "warning",
            f"{len(pairs)} pairs are joined, over the {MOST_PAIR_MASKS} that get a map each.",
            "pair_masks was not written.",
        )
    elif len(pairs):
        images.write_masks(
            folder / "pair_masks.nii.gz", connectome.pair_masks(), fa.grid, len(pairs), code=code
        )
