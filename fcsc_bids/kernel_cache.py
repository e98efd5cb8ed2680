"""Where Numba keeps our compiled kernels, and when they are out of date.

Numba's own locators look at the time of one file, so they miss an edit to a kernel that is inlined
from another. They also read a cache only where they could write, which would have a container
compile every kernel again in every job.
"""

import hashlib
import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from fcsc_bids\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported_files(path: Path) -> list[Path]:
    files = []
    for module, names in _IMPORT.findall(path.read_bytes()):
        parent = _PACKAGE.joinpath(*module.decode().split("."))
        candidates = [parent / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        files += [file for file in (parent.with_suffix(".py"), *candidates) if file.is_file()]
    return files


@cache
def source_stamp(path: Path) -> str:
    """A hash of a module and of all the package's modules that it imports, at any remove."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_imported_files(file)) if other not in reached]
    return hashlib.sha256(b"".join(file.read_bytes() for file in reached)).hexdigest()[:16]


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


class KernelLocator:
    """A cache locator, in the form that Numba's `NUMBA_CACHE_LOCATOR_CLASSES` setting takes."""

    def __init__(self, folder: Path, stamp: str, line: int) -> None:
        self._folder, self._stamp, self._line = folder, stamp, line

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> Self | None:
        """`NUMBA_CACHE_DIR`; else beside the source, if writable or filled; else the user's."""
        path = Path(source)
        if not path.is_file():
            return None
        stamp, line = source_stamp(path), function.__code__.co_firstlineno
        versioned = Path("fcsc-bids", f"{path.stem}-{stamp}")
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        if chosen and _is_writable(chosen / versioned):
            return cls(chosen / versioned, stamp, line)
        beside = path.parent / "__pycache__"
        if _is_writable(beside) or any(beside.glob(f"{path.stem}.*.nbi")):
            return cls(beside, stamp, line)
        users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        return cls(users / versioned, stamp, line) if _is_writable(users / versioned) else None

    def ensure_cache_path(self) -> None:
        """Numba calls this just before it saves a kernel."""
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        """The folder."""
        return str(self._folder)

    def get_source_stamp(self) -> str:
        """A cached kernel is used only while this stays the same."""
        return self._stamp

    def get_disambiguator(self) -> str:
        """Tell apart functions of one name, and versions of their source.

        Numba loads an index before it looks at its stamp, which fails if a type has been renamed.
        """
        return f"{self._line}-{self._stamp}"


def _tolerate_failed_saves(compiled: Any) -> None:
    """A kernel that cannot be saved, on a read-only or full disk, must still run.

    Numba has no setting for that. If its internals change, such a disk is an error again.
    """
    store = getattr(compiled, "_cache", None)
    if store is None or not (save := getattr(store, "save_overload", None)):
        return

    def save_if_possible(*arguments: Any) -> None:
        logging.getLogger("fcsc_bids").debug("Compiled the kernel %s.", compiled.__name__)
        with suppress(OSError):
            save(*arguments)

    store.save_overload = save_if_possible


def compile_cached(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached by `KernelLocator`. Other packages' kernels keep Numba's locators."""
    config: Any = numba.config
    if not hasattr(config, "CACHE_LOCATOR_CLASSES"):
        return numba.njit(**options)(function)
    before, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.KernelLocator"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no cache, and neither the install nor HOME is writable
        return numba.njit(**options)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = before
    _tolerate_failed_saves(compiled)
    return compiled
