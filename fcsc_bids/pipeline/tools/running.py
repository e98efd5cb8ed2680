"""What all tools share: results appear whole or not at all, with a note of how they were made."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fcsc_bids import __version__
from fcsc_bids.bids.records import FORMAT_VERSION
from fcsc_bids.errors import DataError, UserError
from fcsc_bids.findings import Finding, collecting, without_folders
from fcsc_bids.formats import images
from fcsc_bids.formats.files import make_folder
from fcsc_bids.formats.text import read_json, write_json
from fcsc_bids.geometry.image import Grid, Image
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.scratch import scratch_space
from fcsc_bids.pipeline.engine.workers import Workers


@dataclass
class Workspace:
    """Where a tool writes, and what it has found so far."""

    folder: Path
    workers: Workers
    findings: list[Finding]
    inputs: list[Path]
    figures: dict[str, Any] = field(default_factory=dict)  # numbers for the tool's JSON

    @property
    def threads(self) -> int:
        """All the cores."""
        return self.workers.resources.cores

    def image(self, name: str, image: Image) -> None:
        """Write `<name>.nii.gz`."""
        path = self.folder / f"{name}.nii.gz"
        images.write_image(path, image, code=self.code_of(image.grid), threads=self.threads)

    def code_of(self, grid: Grid) -> int | None:
        """A result on an input's grid is in the space that the input's header names."""
        for path in (path for path in self.inputs if ".nii" in path.name):
            with suppress(UserError), collecting():
                if (header := images.read_header(path)).grid.matches(grid):
                    return header.code
        return None

    def portable_findings(self) -> list[Finding]:
        """With files named, but not where they are on this machine."""
        return without_folders(self.findings, [path.parent for path in self.inputs])


class Tool(Protocol):
    """A frozen set of inputs and settings."""

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""


def _names(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_names(item) for item in value]
    return Path(value).name if isinstance(value, Path | str) else value


def run_tool(name: str, output: Path, tool: Tool, given: dict[str, Any], workers: Workers) -> None:
    """Files of this tool's last run in `output` that this run does not write are removed."""
    inputs = [
        v
        for value in given.values()
        for v in (value if isinstance(value, list) else [value])
        if isinstance(v, Path)
    ]
    make_folder(output)
    progress.started(f"fcsc {name}")
    with scratch_space(output), collecting() as findings:
        workspace = Workspace(Path(tempfile.mkdtemp()), workers, findings, inputs)
        try:
            tool.run(workspace)
        except DataError as error:
            raise UserError(
                inputs[0] if inputs else "The input", error.fault, error.remedy
            ) from error
        written = sorted(
            path.relative_to(workspace.folder)
            for path in workspace.folder.rglob("*")
            if path.is_file()
        )
        read = {path.resolve() for own in inputs for path in (own, own / "regions.tsv")}
        if clash := next(
            (output / path for path in written if (output / path).resolve() in read), None
        ):
            raise UserError(
                clash, "is an input, and would be written over", "Choose another output folder."
            )
        account = output / f"fcsc-{name}.json"
        for old in read_json(account).get("Files", []) if account.exists() else []:
            if (output / old).resolve().is_relative_to(output.resolve()) and (
                output / old
            ).resolve() not in read:
                (output / old).unlink(missing_ok=True)
        for path in written:
            (output / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(workspace.folder / path, output / path)
    settings = {key: _names(value) for key, value in given.items()}
    made = {
        "FormatVersion": FORMAT_VERSION,
        "Software": f"fcsc-bids {__version__}",
        "Settings": settings,
    }
    write_json(
        account,
        made
        | workspace.figures
        | {"Findings": workspace.portable_findings(), "Files": [p.as_posix() for p in written]},
    )
    progress.show(findings)
    progress.ended(f"fcsc {name}", f"wrote {output}")


def read_mask_on(path: Path | None, grid: Grid, of: Path) -> Image:
    """A mask that must lie on `grid` and hold something; without a file, every voxel."""
    if path is None:
        return Image(np.ones(grid.shape, dtype=bool), grid.affine)
    mask = images.read_mask(path)
    images.check_same_grid(path, mask.grid, grid, of.name)
    if not mask.data.any():
        raise UserError(path, "is an empty mask: no voxel is above 0", "Check how it was made.")
    return Image(mask.data, grid.affine)
