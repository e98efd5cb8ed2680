"""Running one function for many subjects: in this process, in local processes, or on a cluster."""

import logging
import logging.handlers
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.cluster import WorkerLostError, cluster_map
from fcsc_bids.pipeline.engine.resources import Resources
from fcsc_bids.pipeline.engine.scratch import scratch_space

Job = TypeVar("Job")
Result = TypeVar("Result")


def _in_scratch(
    function: Callable[[Job, int], Result], work_dir: Path, job: Job, threads: int
) -> Result:
    with scratch_space(work_dir):
        return function(job, threads)


def _start_worker(queue: Any, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends its workers
    threading.Thread(target=follow_parent, daemon=True).start()
    progress.log.handlers = [logging.handlers.QueueHandler(queue)]
    progress.log.propagate = False  # a library that logs gives the root logger a handler too
    progress.log.setLevel(logging.DEBUG)


def _local_map(
    function: Callable[[Job, int], Result], jobs: Sequence[Job], workers: int, threads: int
) -> Iterator[tuple[int, Result]]:
    context = multiprocessing.get_context("spawn")
    queue, others = context.Queue(), set(multiprocessing.active_children())
    listener = logging.handlers.QueueListener(
        queue, *progress.log.handlers, respect_handler_level=True
    )
    listener.start()
    pool = ProcessPoolExecutor(workers, context, _start_worker, (queue, os.getpid()))
    try:
        futures = {pool.submit(function, job, threads): n for n, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    except BaseException as error:
        # A killed worker may hold the queue's lock, so the listener is not joined.
        queue.cancel_join_thread()
        for worker in set(multiprocessing.active_children()) - others:
            with suppress(OSError):
                worker.kill()
        pool.shutdown(cancel_futures=True)
        if isinstance(error, BrokenProcessPool):
            raise WorkerLostError from error
        raise
    pool.shutdown()
    listener.stop()


@dataclass(frozen=True)
class Workers:
    """May be passed to a step, on whose record it has no bearing."""

    resources: Resources = field(compare=False)

    def each(
        self,
        function: Callable[[Job, int], Result],
        jobs: Sequence[Job],
        *,
        memory_mb: int = 1500,
        title: str = "",
    ) -> Iterator[Result]:
        """`function(job, threads)` for each job, in order. `memory_mb` is what one job needs."""
        own = self.resources
        work = partial(_in_scratch, function, own.work_dir)
        workers, threads = own.share(len(jobs), memory_mb)
        finishing: Iterator[tuple[int, Result]]
        if jobs and (own.scheduler or own.cluster):
            finishing = cluster_map(work, jobs, own, memory_mb)
        elif workers > 1:
            finishing = _local_map(work, jobs, workers, threads)
        else:
            finishing = ((n, work(job, threads)) for n, job in enumerate(jobs))
        early, given = {}, 0
        for count, (index, result) in enumerate(finishing, 1):
            early[index] = result
            if title and len(jobs) > 1:
                progress.log.info("%s: %d of %d finished", title, count, len(jobs))
            while given in early:
                yield early.pop(given)
                given += 1
