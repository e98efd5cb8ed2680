"""Declaring a step, and finding all that are declared."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, get_type_hints

from fcsc_bids.bids.records import GROUP, Record
from fcsc_bids.pipeline.engine.declarations import Declared, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.reports.page import Page

if TYPE_CHECKING:
    from fcsc_bids.pipeline.engine.results import Results

Arguments = ParamSpec("Arguments")
OtherArguments = ParamSpec("OtherArguments")
AnyResult = TypeVar("AnyResult", bound=Result)
_DATATYPES = ("anat", "func", "dwi")
_declared: dict[tuple[bool, str], "Step[Any, Any]"] = {}


@dataclass(frozen=True)
class Step(Generic[Arguments, AnyResult]):
    """A step function, with what `step` says of it."""

    kind: str
    datatype: str
    title: str
    function: Callable[Concatenate[Outputs, Arguments], AnyResult]
    result: type[AnyResult]
    section: str
    figure: Callable[[Page, AnyResult, "Results"], None] | None
    disposable: bool

    def alternative(
        self, title: str
    ) -> Callable[
        [Callable[Concatenate[Outputs, OtherArguments], AnyResult]],
        "Step[OtherArguments, AnyResult]",
    ]:
        """Declare another way to the same result, as importing a run is to preprocessing it."""
        return lambda function: replace(self, title=title, function=function)  # type: ignore[arg-type,return-value]


def step(
    kind: str,
    *,
    datatype: str,
    title: str,
    section: str = "",
    figure: Callable[[Page, Any, "Results"], None] | None = None,
    disposable: bool = False,
) -> Callable[[Callable[Concatenate[Outputs, Arguments], AnyResult]], Step[Arguments, AnyResult]]:
    """Make a function a step. Its arguments must be all that its results depend on.

    `kind` names its records, and stays the same in every release. `datatype` is the folder of its
    files: "anat", "func", "dwi" or "group". `figure` adds each result to the report, under
    `section`; it also gets the owner's other results. A `disposable` step's old files are deleted,
    where any other's are kept aside.
    """

    def declare(
        function: Callable[Concatenate[Outputs, Arguments], AnyResult],
    ) -> Step[Arguments, AnyResult]:
        result = get_type_hints(function)["return"]
        declared = Step(kind, datatype, title, function, result, section, figure, disposable)
        if _declared.setdefault((datatype == GROUP, kind), declared) is not declared:
            raise ValueError(f"There is already a step of the kind '{kind}'.")
        result.kind = kind
        return declared

    return declare


@cache
def _import_steps() -> None:
    for name in ("features", "pipeline.participant", "pipeline.group", "pipeline.reporting"):
        package = import_module(f"fcsc_bids.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(("tool", ".api")):
                import_module(module.name)


def all_steps() -> list[Step[Any, Any]]:
    """List every step: by datatype, with preprocessing first, and then as in the source."""
    _import_steps()

    def place(step: Step[Any, Any]) -> tuple[int, bool, str, int]:
        rank, module = (*_DATATYPES, step.datatype).index(step.datatype), step.function.__module__
        return rank, ".preprocessing." not in module, module, step.function.__code__.co_firstlineno

    return sorted(_declared.values(), key=place)


def step_of(record: Record) -> Step[Any, Any] | None:
    """The step that wrote a record; None for a record that holds only findings."""
    _import_steps()
    return _declared.get((record.owner == GROUP, record.kind))


def declared_endings() -> set[str]:
    """The file-name endings of every output that a subject's steps declare."""
    results = [step.result for step in all_steps() if step.datatype != GROUP]
    members = (getattr(result, name) for result in results for name in dir(result))
    return {member.ending for member in members if isinstance(member, Declared)}
