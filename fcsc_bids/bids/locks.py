"""One job at a time for a subject, the group, or a tool's folder."""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_log = logging.getLogger("fcsc_bids")
_BATCH_IDS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID")


def _this_job() -> str:
    batch = [f"batch job {os.environ[name]}" for name in _BATCH_IDS if name in os.environ]
    return ", ".join([*batch[:1], f"process {os.getpid()}", time.strftime("since %d %b %H:%M")])


def _acquire(file: IO[str], what: str) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        holder = file.read(200).strip() or "just started"
        _log.info("Waiting for another job that is working on %s (%s).", what, holder)
        fcntl.flock(file, fcntl.LOCK_EX)
    except OSError as error:  # some cluster file systems have no locks
        _log.warning(
            "%s cannot be locked (%s). Do not run two jobs on it at once.", what, error.strerror
        )
        return False
    return True


def _is_at(file: IO[str], path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


@contextmanager
def locked(path: Path, what: str, *, transient: bool = False) -> Iterator[bool]:
    """Hold the lock file `path`. A job that must wait says that it is for `what`, and who has it.

    Yields False on a file system that has no locks. A `transient` file is removed afterwards.
    """
    while True:
        with path.open("a+") as file:
            held = _acquire(file, what)
            if not _is_at(file, path):  # the job before us removed it
                continue
            try:
                file.truncate(0)
                file.write(_this_job())
                file.flush()
                yield held
            finally:
                file.truncate(0)
                if transient:
                    path.unlink(missing_ok=True)
                with suppress(OSError):  # a forked process may outlive us with the file open
                    fcntl.flock(file, fcntl.LOCK_UN)
            return
