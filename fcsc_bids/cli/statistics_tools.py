"""The flags of group statistics, and `fcsc compare`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.features.arguments import Options, add_tool, number
from fcsc_bids.features.table_input import add_table_options, read_cleaning
from fcsc_bids.networks.coupling.analysis import NULLS
from fcsc_bids.networks.statistics.settings import (
    DEFAULT_MIN_TIME,
    DEFAULT_NBS_THRESHOLD,
    DEFAULT_PERMUTATIONS,
    MAXIMUM_PERMUTATIONS,
    StatisticsSettings,
)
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
        help='what to test in that model, such as age, group:session, or jointly "age + age^2"',
    )
    options.add(
        "--permutations",
        type=number(19, MAXIMUM_PERMUTATIONS, whole=True),
        default=DEFAULT_PERMUTATIONS,
        metavar="N",
        help="permutations, and as many sign flips, of each test; all are used if there are fewer",
    )
    options.add(
        "--compare-sessions",
        choices=("auto", "within", "between"),
        default="auto",
        help=(
            "with several sessions, test only changes within subjects, or only differences between "
            "their means; auto uses both, with a random intercept for each subject"
        ),
    )
    options.add(
        "--exclude",
        nargs="+",
        action="extend",
        default=[],
        metavar="RULE",
        help='leave scans out of the tests, as in "mean_fd > 0.2" or "site == NYU and age < 10"',
    )
    options.add(
        "--measures",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help=(
            "what to test, such as fc sc coupling fa reho, or graph, or all; by default, all but "
            "the graph measures"
        ),
    )
    options.add(
        "--family",
        metavar="COLUMN",
        help="the column that relatives share, or none; by default family_id, if there is one",
    )
    options.flag("--no-motion-covariate", help="do not add head motion to the design")
    options.flag("--unweighted", help="give a noisy subject as much weight as any other")
    options.add(
        "--nbs-threshold",
        type=number(2, 20),
        default=DEFAULT_NBS_THRESHOLD,
        metavar="T",
        help="the |t| over which an edge joins a component of the network-based statistic",
    )
    options.add(
        "--min-time",
        type=number(0, 86_400),
        default=DEFAULT_MIN_TIME,
        metavar="SECONDS",
        help="BOLD runs with less than this left after censoring stay out of the group",
    )


def add_app_statistics_options(options: Options) -> None:
    """Coupling, at both levels, and the group's tests."""
    options.flag("--no-coupling", help="do not measure structure-function coupling")
    options.setting(NULLS, "--coupling-nulls")
    add_statistics_options(options, in_tool=False)


def statistics_settings(a: Namespace) -> StatisticsSettings:
    """From `add_statistics_options`."""
    return StatisticsSettings(
        a.design,
        tuple(a.test),
        a.permutations,
        a.compare_sessions,
        exclude=tuple(a.exclude),
        measures=tuple(a.measures),
        family=a.family,
        motion=not a.no_motion_covariate,
        weighted=not a.unweighted,
        nbs_threshold=a.nbs_threshold,
        min_time=a.min_time,
    )


def add_tools(tools: Any) -> None:
    """Add their parsers."""
    options = add_tool(
        tools,
        "compare",
        "Group statistics of FC, SC and coupling, from tables and DIR/participants.tsv.",
        lambda a, workspace: CompareTool(
            a.folder, read_cleaning(a), statistics_settings(a), a.random_seed
        ).run(workspace),
    )
    add_table_options(options, required=True)
    add_statistics_options(options, in_tool=True)
