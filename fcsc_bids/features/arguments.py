"""What both commands' parsers share."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fcsc_bids.diffusion.gradients import B0_THRESHOLD
from fcsc_bids.pipeline.engine.resources import Resources, available_cores, available_memory_mb
from fcsc_bids.tracking.factid import TrackingSettings


class Options:
    """A parser or one of its groups. Every long flag is also taken with underscores."""

    def __init__(self, container: Any) -> None:
        self._container = container

    def group(self, title: str) -> "Options":
        """A titled section of the help."""
        return Options(self._container.add_argument_group(title))

    def add(self, *names: str, help: str, **details: Any) -> None:
        """As argparse's `add_argument`, with the default added to the help."""
        if details.get("default") not in (None, [], ()):
            default = details["default"]
            shown = " ".join(map(str, default)) if isinstance(default, list | tuple) else default
            help += f" (default: {shown})"
        action = self._container.add_argument(*names, help=help.replace("%", "%%"), **details)
        for name in (name for name in names if name.startswith("--")):
            # Registered with the parser but not with the action, so the help stays short.
            self._container._option_string_actions["--" + name[2:].replace("-", "_")] = action

    def flag(self, *names: str, help: str) -> None:
        """An option that takes no value."""
        self.add(*names, action="store_true", help=help)


def number(low: float, high: float = math.inf, *, whole: bool = False) -> Callable[[str], Any]:
    """A type that takes values from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            value = int(text) if whole else float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            span = f"of {low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"'{text}' is not a {'whole ' * whole}number {span}")
        return value

    parse.__name__ = "integer" if whole else "number"
    return parse


def path(text: str) -> Path:
    """Absolute, so that workers elsewhere find it; links are not followed."""
    return Path(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100


def key_and_value(text: str) -> tuple[str, str]:
    """NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form NAME=VALUE")
    return name, value


def add_running_options(options: Options, *seed_flags: str) -> None:
    """Cores, the seed, and how much is said."""
    options.add(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        type=number(1, whole=True),
        metavar="N",
        help="cores to use; by default, all that are allowed",
    )
    options.add(
        "--random-seed",
        *seed_flags,
        type=number(0, 2**32 - 1, whole=True),
        default=0,
        metavar="N",
        help="the same seed gives the same results, on any number of cores",
    )
    options.add(
        "-v",
        "--verbose",
        action="count",
        help="also show minor findings, and the steps that are up to date",
    )


def local_resources(
    arguments: argparse.Namespace, work_dir: Path, memory_mb: float | None = None
) -> Resources:
    """The machine's limits, lowered by any flags."""
    cores, memory = available_cores(), available_memory_mb()
    asked = memory_mb or memory
    return Resources(min(arguments.nprocs or cores, cores), int(min(asked, memory)), work_dir)


def add_tracking_options(
    options: Options, *, iterations: int = TrackingSettings.iterations
) -> None:
    """Those of `TrackingSettings`, and the share that makes a voxel part of a tract."""
    given = TrackingSettings()
    options.add(
        "--min-fa",
        type=number(0, 1),
        default=given.minimum_fa,
        metavar="FA",
        help="streamlines stop under this FA",
    )
    options.add(
        "--max-angle",
        type=number(1, 90),
        default=given.maximum_angle_deg,
        metavar="DEGREES",
        help="streamlines stop at a sharper turn between voxels",
    )
    options.add(
        "--min-length",
        type=number(0, 250),
        default=given.minimum_length_mm,
        metavar="MM",
        help="shorter streamlines are dropped",
    )
    options.add(
        "--iterations",
        type=number(1, 100_000, whole=True),
        default=iterations,
        metavar="N",
        help="rounds of probabilistic tracking",
    )
    options.add(
        "--seeds-per-voxel",
        type=number(1, 1000, whole=True),
        default=given.seeds_per_voxel,
        metavar="N",
        help="random seeds in each voxel, in each round",
    )
    options.add(
        "--min-fraction",
        type=number(0, 1000),
        default=0.05,
        metavar="F",
        help=(
            "a voxel is part of a pair's probabilistic tract when over F x iterations x seeds of "
            "its streamlines cross it"
        ),
    )


def tracking_settings(arguments: argparse.Namespace) -> TrackingSettings:
    """From `add_tracking_options`."""
    return TrackingSettings(
        arguments.min_fa,
        arguments.max_angle,
        arguments.min_length,
        arguments.iterations,
        arguments.seeds_per_voxel,
    )


def add_mask(options: Options, *, required: bool = True) -> None:
    """A tool's `--mask`."""
    options.add(
        "--mask",
        type=path,
        required=required,
        metavar="IMAGE",
        help="the voxels to use, on the same grid",
    )


def add_b0_threshold(options: Options) -> None:
    """One threshold serves everywhere."""
    options.add(
        "--b0-threshold",
        type=number(0, 500),
        default=B0_THRESHOLD,
        metavar="B",
        help="volumes up to this b-value count as b=0",
    )


def add_tool(
    tools: Any, name: str, summary: str, prepare: Callable[[argparse.Namespace], Any] | None
) -> Options:
    """One `fcsc` tool, with the options that all of them have."""
    parser = tools.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(prepare=prepare)
    options = Options(parser)
    options.add(
        "-o", "--output", type=path, required=True, metavar="DIR", help="the folder to write into"
    )
    add_running_options(options.group("Running"), "--seed")
    return options
