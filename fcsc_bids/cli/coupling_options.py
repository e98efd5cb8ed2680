"""The flags of structure-function coupling, and its tool."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli.network_tools import add_table_options, cleaning
from fcsc_bids.features.arguments import Options, add_tool, number
from fcsc_bids.networks.coupling.analysis import DEFAULT_NULLS
from fcsc_bids.pipeline.analyses.coupling import CouplingSettings
from fcsc_bids.pipeline.tools.coupling import CouplingTool


def add_coupling_options(options: Options) -> None:
    """The number of nulls."""
    options.add(
        "--coupling-nulls",
        type=number(0, 10_000, whole=True),
        default=DEFAULT_NULLS,
        metavar="N",
        help="surrogate connectomes that coupling is tested against; 0 for no test",
    )


def coupling_settings(a: Namespace) -> CouplingSettings:
    """From `add_app_statistics_options`."""
    return CouplingSettings(not a.no_coupling, a.coupling_nulls, a.random_seed)


def add_coupling_tool(tools: Any) -> None:
    """Add the parser of `fcsc coupling`."""
    options = add_tool(
        tools,
        "coupling",
        "Structure-function coupling from regional series and streamline counts.",
        lambda a: CouplingTool(a.folder, cleaning(a), a.coupling_nulls, a.random_seed),
    )
    add_table_options(options, required=True)
    add_coupling_options(options)
