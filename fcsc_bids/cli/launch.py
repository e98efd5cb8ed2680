"""The two installed commands."""

import gc
from importlib import import_module


def _launch(name: str) -> int:
    """Imports make no garbage, yet searching them for it would add a third to the start-up."""
    gc.disable()
    module = import_module(f"fcsc_bids.cli.{name}")
    gc.freeze()
    gc.enable()
    return int(module.main())


def app() -> int:
    """`fcsc-bids`."""
    return _launch("app")


def tools() -> int:
    """`fcsc`."""
    return _launch("tools")
