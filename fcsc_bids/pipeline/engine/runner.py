"""Running a step only if something that it depends on has changed, and recording the outcome."""

import contextlib
import fcntl
import inspect
import logging
import shutil
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from fcsc_bids import __version__
from fcsc_bids.bids.names import sidecar_path, stem
from fcsc_bids.bids.records import FORMAT_VERSION, Record, Stamp, Status, read_record, record_path
from fcsc_bids.bids.sources import Entities, without
from fcsc_bids.errors import DataError, ExitCode, TooLittleDataError, UserError
from fcsc_bids.findings import Finding, collecting, worst_first
from fcsc_bids.formats.files import make_folder
from fcsc_bids.formats.text import plain, write_json, write_text
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.dependencies import Dependencies
from fcsc_bids.pipeline.engine.step import Arguments, Step, StepKind


def without_folders(
    findings: Iterable[Finding], folders: Iterable[Path], file: str = ""
) -> list[Finding]:
    """Findings that name files from their dataset's root; those that name none get `file`."""
    prefixes = sorted((f"{folder}/" for folder in folders if folder.name), key=len, reverse=True)

    def short(text: str) -> str:
        for prefix in prefixes:
            text = text.replace(prefix, "")
        return text

    return worst_first(
        Finding(f.severity, short(f.seen), short(f.done), short(f.file) or file) for f in findings
    )


def as_finding(error: UserError) -> Finding:
    """The one message that a fault in the input gives."""
    return Finding("error", f"{error.file} {error.fault}.", error.remedy, error.file)


def _concerns(record: Record) -> str:
    """The raw file that a step is about."""
    return str(record.metrics.get("concerns", ""))


class Runner:
    """Runs the steps of one owner: a subject, or the group."""

    def __init__(self, root: Path, owner: str, threads: int) -> None:
        self.root, self.owner, self.threads = root, owner, threads
        self.ran: list[Record] = []
        self.t1w_uri: str | None = None
        self._log = root / owner / "log"

    @contextlib.contextmanager
    def locked(self) -> Iterator["Runner"]:
        """A second job on the same owner waits here, and then finds the work done."""
        make_folder(self._log)
        with (self._log / ".lock").open("w") as lock:
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            for draft in self._log.glob(".*.json"):  # left by a run that was killed
                draft.unlink()
            yield self

    @property
    def exit_code(self) -> int:
        """That of the first step that failed."""
        return next((record.exit_code for record in self.ran if record.exit_code), ExitCode.OK)

    def keep(self, record: Record) -> Record:
        """Store a record that no step function made, and show its findings."""
        if read_record(self.root, record_path(self.root, self.owner, record.name)) != record:
            record.save()
        progress.show(record.findings)
        self.ran.append(record)
        return record

    def run(
        self,
        kind: StepKind[Arguments],
        entities: Entities,
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Record:
        """The step's record: the one on disk if it still holds, or else a new one."""
        needs = Dependencies(folders={self.root})
        given = inspect.signature(kind.function).bind(None, *args, **kwargs).arguments
        settings = plain(needs.take(dict(list(given.items())[1:])))
        label = stem(without(entities, "sub", "space"))
        name = f"{kind.name}_{label}" if label else kind.name
        task = f"{self.owner}: {kind.title}" + (f" ({label})" if label else "")
        old = read_record(self.root, record_path(self.root, self.owner, name))
        stamps = {
            uri: Stamp.of(path, old.inputs.get(uri) if old else None)
            for uri, path in needs.files.items()
        }
        digests = {key: record.digest for key, record in needs.records.items()}
        record = Record(
            self.root,
            self.owner,
            name,
            kind.name,
            kind.title,
            entities,
            kind.version,
            settings,
            stamps,
            digests,
        )
        if old and _still_holds(old, record):
            progress.ended(task, "up to date", level=logging.DEBUG)
            return self.keep(replace(old, inputs=stamps))
        progress.started(task)
        staging, began = self._log / ".staging", time.monotonic()
        shutil.rmtree(staging, ignore_errors=True)
        step = Step(
            self.root, staging, kind.datatype, entities, threads=self.threads, t1w_uri=self.t1w_uri
        )
        earlier = (_concerns(r) for r in reversed(needs.records.values()) if r.owner == self.owner)
        step.metrics["concerns"] = (
            needs.images[0].split(":", 2)[2] if needs.images else next(earlier, "")
        )
        try:
            with collecting() as findings:
                status, code = self._attempt(
                    name, step, findings, lambda: kind.function(step, *args, **kwargs)
                )
            record = replace(
                record,
                status=status,
                exit_code=code,
                metrics=plain(step.metrics),
                findings=without_folders(findings, needs.folders, step.metrics["concerns"]),
                written=old.written if old else {},
            )
            if record.done:
                record = self._commit(step, record, needs)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        record = replace(record, seconds=round(time.monotonic() - began, 2))
        progress.ended(
            task, f"{record.status} in {record.seconds:.0f} s" if record.done else record.status
        )
        return self.keep(record)

    def _attempt(
        self, name: str, step: Step, findings: list[Finding], work: Callable[[], None]
    ) -> tuple[Status, int]:
        """Faults of the machine, such as a full disk, pass through: they would stop every step."""
        subject = step.metrics["concerns"] or f"The {self.owner}"
        trace = self._log / f"{name}.traceback.txt"
        trace.unlink(missing_ok=True)
        try:
            work()
        except TooLittleDataError as error:
            findings.append(
                Finding(
                    "warning",
                    f"{subject} {error.fault}.",
                    f"That result was left out. {error.remedy}",
                )
            )
            return "left out", ExitCode.OK
        except DataError as error:
            findings.append(as_finding(UserError(subject, error.fault, error.remedy)))
            return "failed", ExitCode.BAD_DATA
        except UserError as error:
            findings.append(as_finding(error))
            return "failed", error.code
        except (OSError, MemoryError):
            raise
        except Exception as error:  # a fault of ours must not stop the other subjects
            write_text(trace, traceback.format_exc())
            seen = f"Step {name} met an unexpected {type(error).__name__}: {str(error)[:200]}."
            findings.append(Finding("error", seen, f"Please report it, with {trace}."))
            return "failed", ExitCode.FAILURE
        return "done", ExitCode.OK

    def _commit(self, step: Step, record: Record, needs: Dependencies) -> Record:
        """Write the sidecars, move everything into place, and clear what the last run left."""
        earlier = (r for r in needs.records.values() if r.owner == self.owner and r.outputs)
        shared = {
            "Sources": [
                *needs.images,
                *(f"bids::{next(iter(r.outputs.values()))}" for r in earlier),
            ],
            "Software": f"fcsc-bids {__version__}",
            "FormatVersion": FORMAT_VERSION,
            "Findings": record.findings,
        }
        sidecars: dict[str, dict[str, object]] = {}
        for relative, content in step.sidecars.items():
            sidecars.setdefault(sidecar_path(relative), {}).update(content | shared)
        for relative, content in sidecars.items():
            write_json(step.staging / relative, content)
        written = {
            path: Stamp.of(step.staging / path) for path in (*step.outputs.values(), *sidecars)
        }
        # From here until the new record is saved, the old one would vouch for a mix of files.
        replace(
            record, status="failed", exit_code=ExitCode.TRY_AGAIN, findings=[_INTERRUPTED]
        ).save()
        for relative in record.written.keys() - written.keys():
            (self.root / relative).unlink(missing_ok=True)
        for relative in written:
            (self.root / relative).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(step.staging / relative, self.root / relative)
        return replace(record, outputs=step.outputs, written=written, methods=step.methods)


_INTERRUPTED = Finding(
    "error", "The run stopped while this step's files were being moved.", "Run it again."
)


def _still_holds(old: Record, new: Record) -> bool:
    def terms(record: Record) -> tuple[object, ...]:
        contents = {uri: stamp.sha256 for uri, stamp in record.inputs.items()}
        return record.version, record.entities, record.settings, record.needs, contents

    return old.status != "failed" and terms(old) == terms(new) and (not old.done or old.is_intact())
