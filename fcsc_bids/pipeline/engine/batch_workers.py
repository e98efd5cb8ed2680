"""Dask workers that are started through a batch system, and replaced while work waits."""

import math
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.formats.files import make_folder
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.batch_job import BatchJob
from fcsc_bids.pipeline.engine.batch_systems import BATCH_SYSTEMS, cluster_options, wall_seconds
from fcsc_bids.pipeline.engine.failures import WorkerLostError
from fcsc_bids.pipeline.engine.resources import Resources

_FAILURES_IN_A_ROW = 3  # one may be a bad node; after these, no more jobs are submitted
_FIRST_LOOK_SECONDS, _LOOK_SECONDS = 1.0, 30.0  # looks at the queue grow rarer, up to the second


class WallTimeError(UserError):
    """The batch system ended a worker whose time was up."""


class BatchWorkers:
    """The batch jobs of one run, and the Dask `client` that reaches their workers."""

    def __init__(
        self, client: Any, resources: Resources, options: dict[str, Any], logs: Path
    ) -> None:
        self.client, self._cluster, self._logs = client, client.cluster, logs
        self._system, self._most = BATCH_SYSTEMS[str(resources.cluster)], resources.cluster_jobs
        self._processes, self._wall_time = options["processes"], str(options["walltime"])
        self._wall_seconds = wall_seconds(self._wall_time, str(resources.cluster))
        self._numbers, self._jobs = count(1), list[BatchJob]()
        self._job_at: dict[str, BatchJob] = {}  # by its workers' addresses, past ones too
        self._failures: list[str] = []  # since a job last joined, or ended after joining
        self._troubled = False
        self._looked, self._look_seconds = time.monotonic(), _FIRST_LOOK_SECONDS

    def new_job(self) -> BatchJob:
        """The next job, not yet submitted."""
        return BatchJob(self._cluster, self._system, f"worker{next(self._numbers)}", self._logs)

    def present(self) -> set[str]:
        """The addresses of the workers. A job that has lost all of its own is cancelled."""
        workers, present = dict(self._cluster.scheduler.workers), set()
        for job in list(self._jobs):
            own = {address for address, worker in workers.items() if job.runs(str(worker.name))}
            self._job_at |= dict.fromkeys(own, job)
            present |= own
            if own and job.joined is None:
                job.joined, self._failures = time.monotonic(), []
            elif job.joined is not None and not own:
                self._failures = []
                self._drop(job)
        return present

    def provide_for(self, jobs: int) -> None:
        """Keep enough batch jobs for that much unfinished work, or raise why there are none."""
        self._drop_hopeless()
        wanted = min(self._most, math.ceil(jobs / self._processes))
        while len(self._jobs) < wanted and len(self._failures) < _FAILURES_IN_A_ROW:
            self._jobs.append(job := self.new_job())
            try:
                job.submit()
                self._look_seconds = _FIRST_LOOK_SECONDS
            except (OSError, RuntimeError, ValueError) as error:
                cause = " ".join(str(error).rpartition("stderr:")[2].split())[:300]
                self._fail(job, f"A batch job could not be submitted ({cause}).")
        if not self._jobs:
            remedy = (
                f"{self._failures[-1]} The workers' logs are in {self._logs}. Check "
                "--cluster-option, and that the nodes see that folder, can run this Python, and "
                "can reach this machine (host=). Finished steps are kept."
            )
            raise UserError("The cluster", "gave no worker", remedy, ExitCode.TRY_AGAIN)

    def why_lost(self, address: str) -> Exception:
        """The fault of a job whose worker ended in the middle of it."""
        # The batch job's clock started some time before its worker joined.
        lived = time.monotonic() - (self._job_at[address].joined or 0)
        if lived < self._wall_seconds - min(300, self._wall_seconds / 2):
            self._troubled = True
            progress.log.info("A worker was lost. The workers' logs are in %s.", self._logs)
            return WorkerLostError()
        fault = f"reached its wall time of {self._wall_time}"
        remedy = "Raise it with --cluster-option walltime=. Finished steps are kept."
        return WallTimeError("A cluster worker", fault, remedy, ExitCode.TRY_AGAIN)

    def why_absent(self) -> str:
        """Sentences on why there is no worker."""
        first = self._jobs[0]
        return f"{first} is {first.state}. The workers' logs are in {self._logs}."

    def close(self) -> None:
        """Cancel every job. The logs name this machine's paths, so only useful ones are kept."""
        for job in list(self._jobs):
            self._drop(job)
        if self._job_at and not self._troubled:
            shutil.rmtree(self._logs, ignore_errors=True)

    def _drop(self, job: BatchJob) -> None:
        self._jobs.remove(job)
        job.cancel()

    def _fail(self, job: BatchJob, why: str) -> None:
        if not self._failures:
            progress.log.warning("%s", why)
        self._failures.append(why)
        self._troubled = True
        self._drop(job)

    def _drop_hopeless(self) -> None:
        awaited = [job for job in self._jobs if job.joined is None]
        if not awaited or time.monotonic() - self._looked < self._look_seconds:
            return
        queue = self._system.queue()
        self._looked = time.monotonic()
        self._look_seconds = min(1.5 * self._look_seconds, _LOOK_SECONDS)
        for job in awaited:
            if why := job.why_hopeless(queue):
                lines = job.last_lines()
                log = f'Its log ends: "{lines}".' if lines else "It wrote no log."
                self._fail(job, f"{job} {why}. {log}")


@contextmanager
def batch_workers(resources: Resources, memory_mb: int) -> Iterator[BatchWorkers]:
    """A scheduler in this process, with no worker yet. Each worker is to have `memory_mb`."""
    import dask_jobqueue
    from distributed import Client

    try:
        options = cluster_options(resources, memory_mb)
        parent = Path(options.pop("log_directory", resources.work_dir / "logs" / "cluster"))
        system = BATCH_SYSTEMS[str(resources.cluster)]
        cluster = getattr(dask_jobqueue, system.cluster_class)(**options)
    except (TypeError, ValueError) as error:
        fault, remedy = f"was refused ({error})", "See dask-jobqueue's options for this system."
        raise UserError("--cluster-option", fault, remedy, ExitCode.USAGE) from error
    with cluster, Client(cluster, set_as_default=False) as client:
        make_folder(parent)
        logs = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent.absolute()))
        with closing(BatchWorkers(client, resources, options, logs)) as workers:
            yield workers
