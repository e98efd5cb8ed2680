"""An input file, with the entities in its name and the files that it inherits."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.formats.text import read_json

Entities = dict[str, str]


def split_name(name: str) -> tuple[Entities, str, str]:
    """Entities, suffix and extension."""
    stem, dot, extension = name.partition(".")
    *pairs, suffix = stem.split("_")
    return (
        {pair.partition("-")[0]: pair.partition("-")[2] for pair in pairs},
        suffix,
        dot + extension,
    )


def without(entities: Entities, *keys: str) -> Entities:
    """A copy that lacks `keys`."""
    return {key: value for key, value in entities.items() if key not in keys}


@dataclass(frozen=True)
class Source:
    """`relative` is the path from the root of the dataset that sidecars link to as `dataset`."""

    root: Path
    relative: str
    dataset: str = "raw"

    @property
    def path(self) -> Path:
        """Not resolved: in a DataLad dataset, only the link has the BIDS name."""
        return self.root / self.relative

    @property
    def uri(self) -> str:
        """The BIDS URI."""
        return f"bids:{self.dataset}:{self.relative}"

    @property
    def entities(self) -> Entities:
        """By their short names, as in the file's name."""
        return split_name(self.path.name)[0]

    @property
    def suffix(self) -> str:
        """Such as "bold"."""
        return split_name(self.path.name)[1]

    def inherited(self, extension: str, suffix: str | None = None) -> list["Source"]:
        """The files that apply to this one by the inheritance principle, the deepest last."""
        found = []
        for folder in reversed(Path(self.relative).parents):
            level = []
            for path in (self.root / folder).glob(f"*{suffix or self.suffix}{extension}"):
                entities, ending, _ = split_name(path.name)
                if ending == (suffix or self.suffix) and entities.items() <= self.entities.items():
                    level.append((entities, path))
            level.sort(key=lambda item: (len(item[0]), item[1]))
            for (first, one), (second, other) in zip(level, level[1:], strict=False):
                if not first.items() < second.items():
                    fault = f"and {other.name} both apply to {self.path.name}"
                    raise UserError(one, fault, "Keep one of them.", ExitCode.INVALID_DATASET)
            found += [
                Source(self.root, (folder / p.name).as_posix(), self.dataset) for _, p in level
            ]
        return found

    def companion(self, extension: str, suffix: str | None = None) -> "Source | None":
        """The bval, bvec or events file that counts: the deepest."""
        return next(reversed(self.inherited(extension, suffix)), None)

    def required_companion(self, extension: str) -> "Source":
        """`companion`, or an error that names the file to supply."""
        if found := self.companion(extension):
            return found
        expected = self.path.with_name(self.path.name.partition(".")[0] + extension)
        remedy = "Put it beside the image, or convert the series again."
        raise UserError(expected, "is missing", remedy, ExitCode.MISSING_INPUT)

    @cached_property
    def _fields(self) -> dict[str, tuple[Any, Path]]:
        fields: dict[str, tuple[Any, Path]] = {}
        for sidecar in self.inherited(".json"):
            fields |= {key.strip(): (v, sidecar.path) for key, v in read_json(sidecar.path).items()}
        return fields

    def field(self, key: str) -> Any:
        """A sidecar's value; None where it is absent or "n/a"."""
        value = self._fields.get(key, (None,))[0]
        return None if value in ("n/a", "") else value

    def field_file(self, key: str) -> Path:
        """The sidecar that gives `key`, or the one that should."""
        own = self.path.with_name(self.path.name.partition(".")[0] + ".json")
        return self._fields.get(key, (None, own))[1]

    def number(self, key: str) -> float | None:
        """A field that must be a number, though it may have been typed in quotes."""
        if (value := self.field(key)) is None:
            return None
        try:
            if math.isfinite(number := float(str(value))):
                return number
        except ValueError:
            pass
        fault = f"gives {key} as {str(value)[:40]!r}"
        raise UserError(self.field_file(key), fault, "Write it as a plain number, such as 0.8.")

    def strings(self, key: str) -> list[str]:
        """A field that may be one string or a list."""
        value = self.field(key) or []
        return [str(item) for item in (value if isinstance(value, list) else [value])]
