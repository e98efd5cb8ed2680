"""The finished steps of a subject or of the group, read back as their result types."""

from pathlib import Path
from typing import TypeVar

from fcsc_bids.bids.records import Record, Records
from fcsc_bids.errors import UserError
from fcsc_bids.pipeline.engine.codec import decode
from fcsc_bids.pipeline.engine.declarations import Result
from fcsc_bids.pipeline.engine.step import step_of

AnyResult = TypeVar("AnyResult", bound=Result)


class Results(Records):
    """An owner's decoded results, less any that rest on a result that has since changed."""

    def __init__(self, root: Path, owner: str) -> None:
        super().__init__(root, owner)
        self._loaded: dict[str, Result] = {}

    def _load(self, key: str) -> Result:
        if key not in self._loaded:
            record = self.by_key[key]
            step = step_of(record)
            assert step is not None
            try:
                self._loaded[key] = decode(step.result, record, self._load)
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                remedy = "Delete it, and run that level again."
                raise UserError(record.path, f"is damaged ({error})", remedy) from error
        return self._loaded[key]

    def _finished(self) -> list[Record]:
        return [record for record in self.current() if record.done and step_of(record)]

    def all(self) -> list[Result]:
        """Every current result, in the order of the steps."""
        return [self._load(record.key) for record in self._finished()]

    def of(self, kind: type[AnyResult], **entities: str) -> list[AnyResult]:
        """The results of one step that have these entities."""
        found = (self._load(record.key) for record in self._finished() if record.kind == kind.kind)
        return [r for r in found if isinstance(r, kind) and entities.items() <= r.entities.items()]

    def after(self, earlier: Result, kind: type[AnyResult], **entities: str) -> list[AnyResult]:
        """The results of one step that were given `earlier` as an argument."""
        return [r for r in self.of(kind, **entities) if earlier.record.key in r.record.needs]
