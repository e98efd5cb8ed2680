"""What a step depends on, worked out from its arguments so that nothing can be forgotten."""

from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

from fcsc_bids.bids.records import Record
from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import UserError


@dataclass
class Dependencies:
    """Files by URI, earlier steps by key, and the folders that messages must not show."""

    files: dict[str, Path] = field(default_factory=dict)
    images: list[str] = field(default_factory=list)
    records: dict[str, Record] = field(default_factory=dict)
    folders: set[Path] = field(default_factory=set)

    def _add_source(self, source: Source) -> None:
        self.files[source.uri] = source.path
        self.folders.add(source.root)
        if ".nii" not in source.path.name:
            return
        self.images.append(source.uri)
        for extension in (".json", ".bval", ".bvec") if source.suffix == "dwi" else (".json",):
            try:
                self.files |= {found.uri: found.path for found in source.inherited(extension)}
            except UserError:  # the step meets the same conflict, and reports it
                self.files[f"{source.uri} (conflict)"] = source.root

    def take(self, value: Any) -> Any:
        """Note the files and steps within `value`, and return it as plain settings.

        A dataclass field with `compare=False`, such as an executor, does not affect results.
        """
        if isinstance(value, Record):
            self.records[value.key] = value
            return value.key
        if isinstance(value, Source):
            self._add_source(value)
            return value.uri
        if isinstance(value, Path):
            name = f"file{sum(uri.startswith('file') for uri in self.files)}:{value.name}"
            self.files[name] = value
            self.folders.add(value.parent)
            return value.name
        if is_dataclass(value):
            return {f.name: self.take(getattr(value, f.name)) for f in fields(value) if f.compare}
        if isinstance(value, dict):
            return {key: self.take(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.take(item) for item in value]
        return value
