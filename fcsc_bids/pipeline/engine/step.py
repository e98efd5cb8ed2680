"""What a step function is given: somewhere to write, and somewhere to say what it did."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec

import pandas as pd

from fcsc_bids.arrays import Matrix
from fcsc_bids.bids.names import derivative_path
from fcsc_bids.bids.sources import Entities
from fcsc_bids.formats.images import write_image
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.geometry.image import Image
from fcsc_bids.resources.templates import TEMPLATE

Arguments = ParamSpec("Arguments")


class Step:
    """Files go to a staging folder, and reach the derivatives only when the step has finished."""

    def __init__(
        self,
        root: Path,
        staging: Path,
        datatype: str,
        entities: Entities,
        *,
        threads: int,
        t1w_uri: str | None,
    ) -> None:
        self.staging = staging
        self.datatype = datatype
        self.entities = entities
        self.threads = threads
        self.root, self._t1w_uri = root, t1w_uri
        self.outputs: dict[str, str] = {}
        self.sidecars: dict[str, dict[str, Any]] = {}
        self.metrics: dict[str, Any] = {}
        self.methods: list[str] = []

    def describe(self, sentence: str) -> None:
        """Add to the methods text."""
        if sentence:
            self.methods.append(sentence)

    def claim(self, role: str, relative: str, sidecar: dict[str, Any] | None) -> Path:
        """Where to write the file that will be at `relative` in the derivatives."""
        self.outputs[role] = relative
        if sidecar is not None:
            self.sidecars[relative] = sidecar
        (self.staging / relative).parent.mkdir(parents=True, exist_ok=True)
        return self.staging / relative

    def path(self, role: str, *, segment: str = "", **sidecar: Any) -> Path:
        """Where to write a BIDS derivative. With a `segment`, its role becomes `role:segment`."""
        relative = derivative_path(role, self.datatype, self.entities | {"seg": segment})
        if "_space-" in relative and f"_space-{TEMPLATE}" not in relative:
            sidecar["SpatialReference"] = self._t1w_uri
        return self.claim(f"{role}:{segment}" if segment else role, relative, sidecar)

    def image(self, role: str, image: Image, *, segment: str = "", **sidecar: Any) -> None:
        """Write an image."""
        write_image(self.path(role, segment=segment, **sidecar), image)

    def table(self, role: str, table: pd.DataFrame, *, segment: str = "", **sidecar: Any) -> None:
        """Write a table."""
        write_table(self.path(role, segment=segment, **sidecar), table)

    def matrix(
        self, role: str, matrix: Matrix, names: Sequence[str], measure: str, *, segment: str = ""
    ) -> None:
        """Write a symmetric matrix of regions."""
        self.table(
            role,
            matrix_table(matrix, names),
            segment=segment,
            RelationshipMeasure=measure,
            Weighted=True,
            Directed=False,
            ValidDiagonal=self.datatype == "dwi" and role != "probability",
            StorageFormat="Full",
        )

    def adopt(self, folder: str) -> None:
        """Claim all that was written under `staging / folder`; a file's role is its path there."""
        for path in sorted(p for p in (self.staging / folder).rglob("*") if p.is_file()):
            role = path.relative_to(self.staging / folder).as_posix()
            self.claim(
                role, f"{folder}/{role}", {} if path.suffix == ".tsv" and "/" not in role else None
            )


@dataclass(frozen=True)
class StepKind(Generic[Arguments]):
    """A step function. Raise `version` whenever its results change, so that it is run again."""

    name: str
    datatype: str
    title: str
    version: int
    function: Callable[Concatenate[Step, Arguments], None]


def step_kind(
    name: str, datatype: str, title: str, *, version: int
) -> Callable[[Callable[Concatenate[Step, Arguments], None]], StepKind[Arguments]]:
    """Make a function a step. Its arguments must be all that its results depend on."""
    return lambda function: StepKind(name, datatype, title, version, function)
