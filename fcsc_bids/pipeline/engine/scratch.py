"""A place for temporary files, so that a job writes only to the output and work folders."""

import fcntl
import os
import shutil
import socket
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import scipy.linalg  # noqa: F401 - a BLAS that is loaded later would escape the limit on threads
from threadpoolctl import threadpool_limits

from fcsc_bids.formats.files import make_folder


def provide_home() -> None:
    """Libraries look for their settings in HOME, and fail if it is unknown or closed to us."""
    if not os.access(os.path.expanduser("~"), os.X_OK):  # noqa: PTH111 - pathlib's would raise
        os.environ["HOME"] = "/nonexistent"


def _prefix() -> str:
    """Locks may not reach other machines, so each clears away only its own folders."""
    return f".scratch-{zlib.crc32(socket.gethostname().encode()):08x}-"


@contextmanager
def _held(folder: Path) -> Iterator[bool]:
    """Whether we got the lock on a scratch folder. A killed job's lock ends with it."""
    with (folder / "lock").open("a") as file:
        held = False
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        yield held


def _clear_abandoned(parent: Path) -> None:
    for marker in parent.glob(f"{_prefix()}*/in-use"):
        with suppress(OSError), _held(marker.parent) as abandoned:
            if abandoned:
                shutil.rmtree(marker.parent)


@contextmanager
def scratch_space(parent: Path) -> Iterator[None]:
    """Temporary files go to a folder of their own, so that jobs can share a work folder.

    BLAS is held to one thread: work is threaded above it, and its sums then never vary.
    """
    before, own = tempfile.tempdir, parent.absolute() / f"{_prefix()}{uuid.uuid4().hex[:12]}"
    make_folder(parent)
    _clear_abandoned(parent)
    own.mkdir()
    provide_home()
    homeless = not (os.environ.get("MPLCONFIGDIR") or os.access(Path.home(), os.W_OK))
    if homeless:
        os.environ["MPLCONFIGDIR"] = str(own / "matplotlib")
    tempfile.tempdir = str(own)
    try:
        with _held(own) as held, threadpool_limits(1):
            if held:
                (own / "in-use").touch()
            yield
    finally:
        tempfile.tempdir = before
        if homeless:
            del os.environ["MPLCONFIGDIR"]
        shutil.rmtree(own, ignore_errors=True)
