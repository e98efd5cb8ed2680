"""Numba's cache of compiled kernels, made to work from a read-only install.

Numba reads a cache only where it could also write, which would have a container compile every
kernel again in every job.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching


class _ReadOnlyInstall(caching.InTreeCacheLocator):
    def ensure_cache_path(self) -> None:
        if not any(Path(self.get_cache_path()).glob("*.nbi")):
            raise FileNotFoundError


class _Locations(caching.CompileResultCacheImpl):
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        _ReadOnlyInstall,
        caching.UserWideCacheLocator,
    )  # type: ignore[assignment]


class KernelCache(caching.FunctionCache):
    """A kernel that cannot be saved still runs."""

    _impl_class = _Locations

    def save_overload(self, sig: Any, data: Any) -> None:
        """As Numba's, but a read-only or full disk is no error."""
        logging.getLogger("fcsc_bids").debug("Compiled the kernel %s.", self._name)
        with suppress(OSError):
            super().save_overload(sig, data)
