"""`fcsc TOOL`: one method on plain files, with no BIDS tree."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from fcsc_bids import __version__
from fcsc_bids.cli.console import run_command
from fcsc_bids.features.arguments import local_resources
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.tools.running import run_tool

_FAMILIES = ("diffusion", "tracking", "functional", "network", "roi", "statistics")


def build_parser(wanted: str | None = None) -> argparse.ArgumentParser:
    """Each tool's parser sets `prepare`, which turns its flags into the work to do.

    Once the `wanted` tool is there, the others' code is not loaded.
    """
    parser = argparse.ArgumentParser("fcsc", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fcsc-bids {__version__}")
    tools = parser.add_subparsers(dest="tool", metavar="TOOL", required=True)
    for family in _FAMILIES:
        if wanted not in tools.choices:
            import_module(f"fcsc_bids.cli.{family}_tools").add_tools(tools)
    return parser


def _run(a: argparse.Namespace) -> int:
    workers = Workers(local_resources(a, a.output))
    if a.tool == "simulate":
        from fcsc_bids.pipeline.simulated_cohort import write_cohort

        write_cohort(a.output, a.subjects, a.random_seed, workers)
    else:
        given = {
            key: value
            for key, value in vars(a).items()
            if key not in ("prepare", "output", "nprocs", "verbose")
        }
        run_tool(a.tool, a.output, a.prepare(a), given, workers)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one tool, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser(next(iter(words), None)).parse_args(words)
    return run_command(lambda: _run(arguments), verbose=bool(arguments.verbose))
