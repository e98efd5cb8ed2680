"""Cores that are shared by whatever runs side by side in one process.

A lane, such as a subject's diffusion steps, holds one core while it runs. Threaded work within a
lane takes only the cores that no lane holds, so together they stay within `--nprocs`.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Abandoned(BaseException):
    """Ends a lane whose result nobody waits for any more, as after Ctrl-C."""


class _Cores:
    def __init__(self, count: int) -> None:
        self.free = count - 1  # whoever made this holds one
        self.changed = threading.Condition()
        self.abandoned = False
        self.lanes: list[threading.Thread] = []

    def give(self, count: int) -> None:
        with self.changed:
            self.free += count
            self.changed.notify_all()

    def take_while(self, wanted: Callable[[], object]) -> bool:
        """Wait for a free core; False if it is no longer `wanted`."""
        with self.changed:
            self.changed.wait_for(lambda: self.free > 0 or not wanted())
            taken = self.free > 0 and bool(wanted())
            self.free -= taken
            return taken


_shared: ContextVar[_Cores | None] = ContextVar("cores", default=None)


def stop_if_abandoned() -> None:
    """Raise `Abandoned` if nobody waits for this lane. Call it between pieces of work."""
    if (cores := _shared.get()) and cores.abandoned:
        raise Abandoned


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """`map`, in order, for functions that release the interpreter lock."""
    cores, waiting = _shared.get() or _Cores(threads), deque(enumerate(items))
    results: dict[int, Result] = {}
    failures: dict[int, BaseException] = {}

    def run_next() -> None:
        try:
            index, item = waiting.popleft()
        except IndexError:
            return
        try:
            stop_if_abandoned()
            results[index] = function(item)
        except BaseException as error:
            failures[index if isinstance(error, Exception) else -1] = error
            waiting.clear()

    def assist() -> None:
        while cores.take_while(lambda: waiting):
            run_next()
            cores.give(1)

    helpers = [threading.Thread(target=assist) for _ in range(min(threads, len(waiting)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        while waiting:
            run_next()
    finally:
        waiting.clear()
        cores.give(0)
        for helper in helpers:
            if helper.is_alive():
                helper.join()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(results))]


@contextmanager
def sharing_cores(count: int) -> Iterator[None]:
    """Share `count` cores in this block. With two or more, each `Lane` has its own thread."""
    cores = _Cores(count)
    token = _shared.set(cores if count > 1 else None)
    try:
        yield
    finally:
        _shared.reset(token)
        cores.abandoned = True
        for lane in cores.lanes:
            lane.join()


class Lane(Generic[Result]):
    """Work that runs beside its caller where cores are shared, and otherwise when it is needed."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work, self._cores = work, _shared.get()
        self._results: list[Result] = []
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        if self._cores:
            self._cores.give(-1)
            self._thread.start()
            self._cores.lanes.append(self._thread)

    def _run(self) -> None:
        assert self._cores is not None
        _shared.set(self._cores)
        try:
            self._results.append(self._work())
        except BaseException as error:
            self._failure = error
        finally:
            self._cores.give(1)

    def result(self) -> Result:
        """What the work returned or raised. It is handed over once, so that it can be freed."""
        if self._cores is None:
            return self._work()
        self._cores.give(1)
        self._thread.join()
        self._cores.give(-1)
        if self._failure:
            raise self._failure
        return self._results.pop()
