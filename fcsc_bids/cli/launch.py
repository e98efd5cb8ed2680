"""The two installed commands. This file must load on any system and any Python 3."""

import gc
import os
import sys
from importlib import import_module

PYTHONS = ((3, 11), (3, 12), (3, 13), (3, 14))
SYSTEMS = ("linux", "darwin")


def _unsupported() -> str:
    """What keeps the package from running here, as one line; empty if nothing does."""
    if sys.platform not in SYSTEMS:
        return (
            f"fcsc-bids runs on Linux and macOS, and this system is {sys.platform}. "
            "Use its container, or WSL on Windows."
        )
    if tuple(sys.version_info[:2]) not in PYTHONS:
        first, last, this = (f"{v[0]}.{v[1]}" for v in (PYTHONS[0], PYTHONS[-1], sys.version_info))
        return (
            f"fcsc-bids needs Python {first} to {last}, and this is {this}. "
            "Use one of those, or its container."
        )
    return ""


def _launch(name: str) -> int:
    fault = _unsupported()
    if fault:
        print(fault, file=sys.stderr)
        return 1
    # Work is threaded above BLAS, whose own threads would only be started to lie idle.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make no garbage, yet searching them for it would add a third to the start-up.
    gc.disable()
    module = import_module(f"fcsc_bids.cli.{name}")
    gc.freeze()
    gc.enable()
    status = int(module.main())
    # Nor is it worth searching Numba's many objects as the process ends.
    gc.freeze()
    return status


def app() -> int:
    """`fcsc-bids`."""
    return _launch("app")


def tools() -> int:
    """`fcsc`."""
    return _launch("tools")
