"""A second process for work that holds the interpreter lock, such as drawing.

Nothing waits for it: what it has not finished, for whatever reason, the caller does itself. It is
not one of `multiprocessing`'s, which would run the user's script again, and which a cluster's
worker may not start.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def _helping(function: Callable[[Item], Any], items: Sequence[Item]) -> Iterator[Path]:
    """Yields a private folder, where each result appears under its item's index."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (folder / "work").write_bytes(pickle.dumps((function, items, os.getpid())))
        with suppress(OSError):  # no more processes are allowed
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, folder],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
        yield folder


def map_with_helper(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, while the helper works back from the last item. `function` must change nothing."""
    with _helping(function, items) as folder:
        ready = [folder / str(index) for index in range(len(items))]
        return [
            pickle.loads(path.read_bytes()) if path.exists() else function(item)
            for item, path in zip(items, ready, strict=True)
        ]


def _help(folder: Path) -> None:
    function, items, parent = pickle.loads((folder / "work").read_bytes())
    for index in reversed(range(len(items))):
        if os.getppid() != parent:
            return
        with threadpool_limits(1):
            (folder / "draft").write_bytes(pickle.dumps(function(items[index])))
        (folder / "draft").rename(folder / str(index))


if __name__ == "__main__":
    _help(Path(sys.argv[1]))
