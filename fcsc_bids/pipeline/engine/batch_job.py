"""One batch job that runs Dask workers, and the signs that none of them will ever join."""

import re
import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from fcsc_bids.pipeline.engine.batch_systems import COMMAND_SECONDS, BatchSystem

_START_SECONDS = 600  # from the start of its script until a worker joins
_UNLISTED_SECONDS = 20  # a queue's listing may lag behind a submission
_UNANSWERED_SECONDS = 600
_ENDED = "The job's script ended with the status"
_LOG_BYTES, _LOG_LINES = 4096, 4


class BatchJob:
    """A submitted job. Its script's own log appears once it runs, and tells when it ends."""

    def __init__(self, cluster: Any, system: BatchSystem, name: str, logs: Path) -> None:
        self.name, self._cluster, self._system = name, cluster, system
        self._log, self._system_log = logs / f"{name}.log", logs / f"{name}.batch.log"
        self.joined: float | None = None  # by `time.monotonic`, as are the next two
        self._started: float | None = None
        self._listed = time.monotonic()
        self.state = "just submitted"

        # dask-jobqueue puts paths into the script as they are, so they are quoted here.
        (spec,) = cluster.new_worker_spec().values()
        paths = {"python": sys.executable, "local_directory": str(logs)}
        options = {key: shlex.quote(path) for key, path in paths.items()} | spec["options"]
        options["job_extra_directives"] = [
            *(line.format(shlex.quote(str(self._system_log))) for line in system.log_directives),
            *spec["options"]["job_extra_directives"],
        ]
        options["job_script_prologue"] = [
            f"exec >> {shlex.quote(str(self._log))} 2>&1",
            "trap " + shlex.quote(f'echo "{_ENDED} $?"') + " EXIT",
            # A worker that paused for its memory would hold its next subject for ever.
            "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
            *spec["options"]["job_script_prologue"],
        ]
        address = cluster.scheduler.contact_address or cluster.scheduler_address
        self._job = spec["cls"](address, name=name, **options)

    def __str__(self) -> str:
        return f"Batch job {self._job.job_id}"

    @property
    def script(self) -> str:
        """What is submitted."""
        return str(self._job.job_script())

    def submit(self) -> None:
        """Raises `OSError`, `RuntimeError` or `ValueError` if the system does not take it."""
        self._cluster.sync(self._job.start, callback_timeout=COMMAND_SECONDS)

    def cancel(self) -> None:
        """Take it out of the queue, or end it."""
        with suppress(OSError):
            self._cluster.sync(self._job.close, callback_timeout=COMMAND_SECONDS)

    def runs(self, worker: str) -> bool:
        """Whether the Dask worker of that name is one of this job's processes."""
        return worker == self.name or worker.startswith(f"{self.name}-")

    def last_lines(self) -> str:
        """The ends of its logs, on one line; empty if it wrote none."""
        lines = []
        for path in (self._system_log, self._log):
            with suppress(OSError), path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - _LOG_BYTES))
                text = file.read().decode(errors="replace")
                lines += [line for line in text.splitlines() if line.strip()][-_LOG_LINES:]
        return " | ".join(line.strip()[:300] for line in lines)

    def why_hopeless(self, queue: dict[str, str] | None) -> str | None:
        """What rules out a job that has not joined, given `BatchSystem.queue`; or None."""
        now, line = time.monotonic(), (queue or {}).get(self._job.job_id)
        if self._log.exists():
            self._started, self.state = self._started or now, "starting its worker"
            if _ENDED in self.last_lines():
                return "ended before its worker joined"
            if now - self._started > _START_SECONDS:
                return f"ran for {_START_SECONDS:g} s, and its worker did not join"
        if line:
            self._listed, self.state = now, f"listed as '{line}'"
            if re.search(self._system.hopeless, line):
                return f"cannot run: it is {self.state}"
        elif queue is not None and now - self._listed > _UNLISTED_SECONDS:
            return "left the queue before its worker joined"
        elif not self._started and now - self._listed > _UNANSWERED_SECONDS:
            return f"has not started, and {self._system.listing[0]} does not say if it is queued"
        return None
