"""The flags of group statistics, and `fcsc compare`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cli.arguments import Options, add_tool, number
from fcsc_bids.cli.coupling_options import add_coupling_options, add_coupling_tool
from fcsc_bids.cli.network_tools import add_table_options, cleaning
from fcsc_bids.networks.statistics.study import DEFAULT_PERMUTATIONS, MAXIMUM_PERMUTATIONS
from fcsc_bids.pipeline.analyses.covariates import StatisticsSettings
from fcsc_bids.pipeline.tools.comparisons import CompareTool


def add_statistics_options(options: Options, *, in_tool: bool) -> None:
    """Those of `StatisticsSettings`. The tool needs a design, and tests one term."""
    options.add(
        "--design",
        required=in_tool,
        metavar="TERMS",
        help='a group model on the columns of participants.tsv, such as "age + sex + site"',
    )
    options.add(
        "--test",
        required=in_tool,
        nargs=1 if in_tool else "+",
        action="store" if in_tool else "extend",
        metavar="TERM",
        help="what to test in that model, such as age or group:session",
    )
    options.add(
        "--permutations",
        type=number(19, MAXIMUM_PERMUTATIONS, whole=True),
        default=DEFAULT_PERMUTATIONS,
        metavar="N",
        help="permutations of each test; all are used if there are fewer",
    )
    options.add(
        "--compare-sessions",
        choices=("auto", "within", "between"),
        default="auto",
        help=(
            "with several sessions, test changes within subjects, or differences between their "
            "means; auto is within for session, and for what varies mostly within subjects"
        ),
    )


def add_app_statistics_options(options: Options) -> None:
    """Coupling, at both levels, and the group's tests."""
    options.flag("--no-coupling", help="do not measure structure-function coupling")
    add_coupling_options(options)
    add_statistics_options(options, in_tool=False)


def statistics_settings(a: Namespace) -> StatisticsSettings:
    """From `add_statistics_options`."""
    return StatisticsSettings(a.design, tuple(a.test), a.permutations, a.compare_sessions)


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    add_coupling_tool(tools)
    options = add_tool(
        tools,
        "compare",
        "Group statistics of FC, SC and coupling, from tables and DIR/participants.tsv.",
        lambda a: CompareTool(a.folder, cleaning(a), statistics_settings(a), a.random_seed),
    )
    add_table_options(options, required=True)
    add_statistics_options(options, in_tool=True)
