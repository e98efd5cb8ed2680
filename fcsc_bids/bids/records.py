"""The record of a step: what it read, with which code and settings, and what it wrote and found.

Records decide what can be skipped, and they are how the group level and the reports find results.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from fcsc_bids.bids.migration.records import from_version_1
from fcsc_bids.bids.ownership import OutputTree
from fcsc_bids.bids.sources import Entities
from fcsc_bids.bids.stamps import Stamp
from fcsc_bids.errors import UserError
from fcsc_bids.findings import Finding
from fcsc_bids.formats.text import plain, read_json, write_json

FORMAT_VERSION = 3
GROUP = "group"
BUNDLE = "records.bundle.json"
Status = Literal["done", "left out", "failed"]


def digest_of(content: Any) -> str:
    """A fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Record:
    """`root` is the derivatives folder; nothing that is stored depends on where that is."""

    root: Path
    owner: str  # "sub-01", or `GROUP`
    name: str
    kind: str
    title: str
    entities: Entities = field(default_factory=dict)
    release: str = ""  # of fcsc-bids, when the step ran
    code: str = ""  # a fingerprint of the source that the step runs
    settings: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Stamp] = field(default_factory=dict)  # by BIDS URI
    needs: dict[str, str] = field(default_factory=dict)  # each earlier step's `digest`, by `key`
    concerns: str = ""  # the raw file that the step is about
    order: int = 0  # its place among the owner's steps, which reports and methods follow
    status: Status = "done"
    outputs: dict[str, str] = field(default_factory=dict)  # role -> path from `root`
    written: dict[str, Stamp] = field(default_factory=dict)  # by path, sidecars too
    result: dict[str, Any] = field(default_factory=dict)  # the fields of the step's `Result`
    digest: str = ""  # changes when any result does, but not if it is redone to the same effect
    findings: list[Finding] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    seconds: float = 0.0
    exit_code: int = 0
    minimal: bool = False  # whether `--level minimal` left out its extra files and sidecars
    libraries: dict[str, str] = field(default_factory=dict)  # their versions, when the step ran

    @property
    def key(self) -> str:
        """Unique within the derivatives."""
        return f"{self.owner}/{self.name}"

    @property
    def path(self) -> Path:
        """The record's file."""
        return record_path(self.root, self.owner, self.name)

    @property
    def done(self) -> bool:
        """Whether its outputs can be used."""
        return self.status == "done"

    @property
    def recipe(self) -> str:
        """A fingerprint of all that its results depend on. The release's number is not part."""
        contents = {uri: stamp.sha256 for uri, stamp in self.inputs.items()}
        return digest_of([self.code, self.entities, self.settings, self.needs, contents])

    def serves_for(self, wanted: "Record") -> bool:
        """Whether it was made in the same way, and has at least the files that are wanted."""
        return self.recipe == wanted.recipe and (wanted.minimal or not self.minimal)

    def is_intact(self) -> bool:
        """Whether every file that it wrote is still as it was."""
        return all(stamp.matches(self.root / path) for path, stamp in self.written.items())

    def with_digest(self) -> "Record":
        """A copy of the record with the `digest` of its outputs and its result."""
        hashes = [self.written[path].sha256 for path in self.outputs.values()]
        return replace(self, digest=digest_of([self.outputs, hashes, self.result]))

    def content(self) -> dict[str, Any]:
        """The record as the JSON object that is stored."""
        fields = {key: value for key, value in asdict(self).items() if key != "root"}
        return {"FormatVersion": FORMAT_VERSION} | fields

    def save(self, path: Path | None = None) -> None:
        """Written last: a step without its record has not happened."""
        write_json(path or self.path, self.content())


def record_path(root: Path, owner: str, name: str) -> Path:
    """The path of a step's record, in its owner's `log` folder."""
    return root / owner / "log" / f"{name}.json"


def recorded_subjects(root: Path) -> list[str]:
    """The subjects that a run has begun in `root`, such as "sub-01", in order."""
    return sorted(log.parent.name for log in root.glob("sub-*/log") if any(log.glob("*.json")))


def check_format_version(path: Path, content: dict[str, Any]) -> None:
    """Refuse what a later release wrote."""
    if isinstance(version := content.get("FormatVersion"), int) and version > FORMAT_VERSION:
        fault = f"has format version {version}, and this release reads up to {FORMAT_VERSION}"
        raise UserError(path, fault, "Upgrade fcsc-bids.")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = read_json(path)
    except (UserError, FileNotFoundError):  # a step that runs meanwhile may withdraw it
        return {}
    check_format_version(path, content)
    return content


def read_record(root: Path, path: Path) -> Record | None:
    """Read a step's record; None if it is missing or damaged, so that the step is redone.

    A record of an earlier format is brought up to date in memory; its file is not touched. Version
    3 only added fields, which have defaults.
    """
    return _as_record(root, _read(path))


def read_or_displace(wanted: Record) -> Record | None:
    """The record that is stored where `wanted` will be. Any other file there is moved away."""
    stored = read_record(wanted.root, wanted.path)
    if stored is None and wanted.path.exists():
        OutputTree(wanted.root).keep([wanted.path.relative_to(wanted.root).as_posix()])
    return stored


def _as_record(root: Path, content: dict[str, Any]) -> Record | None:
    try:
        if content.pop("FormatVersion") == 1:
            content = from_version_1(content, root)
        for key in ("inputs", "written"):
            content[key] = {name: Stamp(**stamp) for name, stamp in content[key].items()}
        content["findings"] = [Finding(**finding) for finding in content["findings"]]
        return Record(root, **content)
    except (KeyError, TypeError, AttributeError):
        return None


def _bundled(root: Path, owner: str) -> list[Record]:
    contents = _read(root / owner / "log" / BUNDLE).get("Records", [])
    return [record for content in contents if (record := _as_record(root, content))]


def bundle_records(root: Path, owner: str) -> None:
    """Put an owner's records into one file. Wherever this is cut short, none is lost."""
    records = Records(root, owner).by_key.values()
    contents = [record.content() for record in records]
    write_json(
        root / owner / "log" / BUNDLE, {"FormatVersion": FORMAT_VERSION, "Records": contents}
    )
    for record in records:
        record.path.unlink(missing_ok=True)


def unbundle_records(root: Path, owner: str) -> None:
    """Split an owner's bundle into a file for each record, before any step is run."""
    path = root / owner / "log" / BUNDLE
    for record in (records := _bundled(root, owner)):
        if not record.path.exists():
            record.save()
    if path.exists() and not records:
        OutputTree(root).keep([path.relative_to(root).as_posix()])
    path.unlink(missing_ok=True)


class Records:
    """All the records of a subject, or of the group, in the order of their steps."""

    def __init__(self, root: Path, owner: str) -> None:
        self.root, self.owner = root, owner
        paths = (path for path in (root / owner / "log").glob("[!.]*.json") if path.name != BUNDLE)
        apart = filter(None, (read_record(root, path) for path in paths))
        latest = {record.key: record for record in (*_bundled(root, owner), *apart)}
        ordered = sorted(latest.values(), key=lambda record: (record.order, record.name))
        self.by_key = {record.key: record for record in ordered}
        self._current: dict[str, bool] = {}

    def is_current(self, record: Record) -> bool:
        """Whether each of the owner's steps that the record drew on still has that result."""
        if record.key not in self._current:
            self._current[record.key] = all(
                key in self.by_key
                and self.by_key[key].digest == digest
                and self.is_current(self.by_key[key])
                for key, digest in record.needs.items()
                if key.startswith(f"{self.owner}/")
            )
        return self._current[record.key]

    def current(self) -> list[Record]:
        """The records that describe the present inputs, failures included."""
        return [record for record in self.by_key.values() if self.is_current(record)]
