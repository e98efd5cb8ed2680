"""The record of a step: what it read, with which settings, and what it wrote and found.

Records decide what can be skipped, and they are how the group level and the reports find results.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from fcsc_bids.bids.sources import Entities
from fcsc_bids.errors import UserError
from fcsc_bids.findings import Finding
from fcsc_bids.formats.files import content_hash
from fcsc_bids.formats.text import plain, read_json, write_json

FORMAT_VERSION = 1
GROUP = "group"
Status = Literal["done", "left out", "failed"]


def digest_of(content: Any) -> str:
    """A fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Stamp:
    """A file's content, and the size and time that spare reading it again."""

    size: int
    modified_ns: int
    sha256: str

    @classmethod
    def of(cls, path: Path, known: "Stamp | None" = None) -> "Stamp":
        """A file that cannot be read has an empty stamp; whoever opens it says why."""
        try:
            status = path.stat()
            if known and (known.size, known.modified_ns) == (status.st_size, status.st_mtime_ns):
                return known
            return cls(status.st_size, status.st_mtime_ns, content_hash(path))
        except OSError:
            return cls(0, 0, "")


@dataclass(frozen=True)
class Record:
    """`root` is the derivatives folder; nothing that is stored depends on where that is."""

    root: Path
    owner: str  # "sub-01", or `GROUP`
    name: str
    kind: str
    title: str
    entities: Entities
    version: int
    settings: dict[str, Any]
    inputs: dict[str, Stamp]  # by BIDS URI
    needs: dict[str, str]  # the `digest` of each earlier step, by its `key`
    status: Status = "done"
    outputs: dict[str, str] = field(default_factory=dict)  # role -> path from `root`
    written: dict[str, Stamp] = field(default_factory=dict)  # by path, sidecars too
    metrics: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    seconds: float = 0.0
    exit_code: int = 0

    @property
    def key(self) -> str:
        """Unique within the derivatives."""
        return f"{self.owner}/{self.name}"

    @property
    def done(self) -> bool:
        """Whether its outputs can be used."""
        return self.status == "done"

    @property
    def digest(self) -> str:
        """Changes when any result does, but not when the step is redone to the same effect."""
        hashes = [self.written[path].sha256 for path in self.outputs.values()]
        return digest_of([self.status, self.outputs, hashes, self.metrics])

    def __getitem__(self, role: str) -> Path:
        return self.root / self.outputs[role]

    def __contains__(self, role: str) -> bool:
        return role in self.outputs

    def is_intact(self) -> bool:
        """Whether every file that it wrote is still as it was."""
        return all(Stamp.of(self.root / p, s).sha256 == s.sha256 for p, s in self.written.items())

    def save(self) -> None:
        """Written last: a step without its record has not happened."""
        content = {key: value for key, value in asdict(self).items() if key != "root"}
        write_json(
            record_path(self.root, self.owner, self.name),
            {"FormatVersion": FORMAT_VERSION} | content,
        )


def record_path(root: Path, owner: str, name: str) -> Path:
    """Where a step's record is kept."""
    return root / owner / "log" / f"{name}.json"


def check_format_version(path: Path, content: dict[str, Any]) -> None:
    """Refuse what a later release wrote."""
    if isinstance(version := content.get("FormatVersion"), int) and version > FORMAT_VERSION:
        fault = f"has format version {version}, and this release reads up to {FORMAT_VERSION}"
        raise UserError(path, fault, "Upgrade fcsc-bids.")


def read_record(root: Path, path: Path) -> Record | None:
    """None where there is none, or it is damaged: the step is then simply redone."""
    try:
        content = read_json(path)
    except UserError:
        return None
    check_format_version(path, content)
    try:
        del content["FormatVersion"]
        for key in ("inputs", "written"):
            content[key] = {name: Stamp(**stamp) for name, stamp in content[key].items()}
        content["findings"] = [Finding(**finding) for finding in content["findings"]]
        return Record(root, **content)
    except (KeyError, TypeError, AttributeError):
        return None


class Records:
    """All the records of a subject, or of the group."""

    def __init__(self, root: Path, owner: str) -> None:
        self.root, self.owner = root, owner
        found = (
            read_record(root, path) for path in sorted((root / owner / "log").glob("[!.]*.json"))
        )
        self.by_key = {record.key: record for record in found if record}

    def is_current(self, record: Record) -> bool:
        """False when one of the owner's steps that it drew on has since changed, failed or gone."""
        return all(
            key in self.by_key
            and self.by_key[key].digest == digest
            and self.is_current(self.by_key[key])
            for key, digest in record.needs.items()
            if key.startswith(f"{self.owner}/")
        )

    def current(self) -> list[Record]:
        """Those that describe the present inputs, failures included."""
        return [record for record in self.by_key.values() if self.is_current(record)]

    def of(self, kind: str, **entities: str) -> list[Record]:
        """The finished, current steps of one kind, with those entities."""
        own = (r for r in self.by_key.values() if r.kind == kind and r.done and self.is_current(r))
        return [record for record in own if entities.items() <= record.entities.items()]

    def after(self, earlier: Record, kind: str) -> list[Record]:
        """The finished steps of one kind that drew directly on `earlier`."""
        return [record for record in self.of(kind) if earlier.key in record.needs]

    def before(self, later: Record, kind: str) -> Record:
        """The step of one kind that `later` drew directly on."""
        return next(
            self.by_key[k] for k in later.needs if k in self.by_key and self.by_key[k].kind == kind
        )

    def anatomy_of(self, run: Record) -> Record:
        """For a preprocessed run: the T1w's step, or the run itself where it stood in for one."""
        return run if "to_template" in run else self.before(run, "anat")
