"""Faults of the input or of the machine that end a job, and what the user is told of them."""

import errno
import re
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from fcsc_bids.errors import DataError, ExitCode, UserError
from fcsc_bids.findings import without_paths

Result = TypeVar("Result")
_RESUME = "Finished steps are kept: run the same command again to go on."


class WorkerLostError(ChildProcessError):
    """A worker process ended without an answer, most often for want of memory."""


FAULTS = (UserError, DataError, OSError, MemoryError)


def outcome_of(work: Callable[[], Result]) -> Result | Exception:
    """The result, or the one of `FAULTS` that was raised."""
    try:
        return work()
    except FAULTS as error:
        return error


def portable_traceback(error: BaseException, folders: Iterable[Path] = ()) -> str:
    """The traceback, with source files named from their package and no folder of this machine."""
    text = "".join(traceback.format_exception(error))
    return without_paths(
        re.sub(r'File "[^"]*/(site-packages/|(?=fcsc_bids/))', 'File "', text), folders
    )


def explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit code for one of `FAULTS`, or for an interrupt."""
    if isinstance(error, UserError):
        return str(error), error.code
    if isinstance(error, DataError):
        return str(error), ExitCode.BAD_DATA
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return (
            f"The disk is full. Free some space in the output and work folders. {_RESUME}",
            ExitCode.IO_ERROR,
        )
    if isinstance(error, OSError) and not isinstance(error, WorkerLostError):
        return (
            f"{error.filename or 'A file'} could not be read or written "
            f"({error.strerror or error}). {_RESUME}",
            ExitCode.IO_ERROR,
        )
    if isinstance(error, KeyboardInterrupt):
        return f"Interrupted. {_RESUME}", ExitCode.INTERRUPTED
    cause = (
        "Memory ran out"
        if isinstance(error, MemoryError)
        else "A worker was killed, most often for want of memory"
    )
    return f"{cause}. Allow more, or lower --nprocs. {_RESUME}", ExitCode.TRY_AGAIN
