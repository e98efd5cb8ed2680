"""Options of the group methods, which the app and the tools share."""

import argparse

from fcsc_bids.cli.arguments import Options, number
from fcsc_bids.networks.awfc.analysis import AnalysisSettings
from fcsc_bids.networks.awfc.distance import StructureSettings
from fcsc_bids.networks.awfc.model import AwfcSettings
from fcsc_bids.networks.coactivation.fusion import FusionSettings
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings


def add_awfc_options(options: Options) -> None:
    """Those of `AnalysisSettings`."""
    options.add(
        "--lambda",
        dest="attenuation",
        type=number(1),
        metavar="L",
        help=(
            "fix lambda, from 1 (most anatomy) to inf (none), where it is otherwise chosen from "
            "the data"
        ),
    )
    options.add(
        "--lambda-criterion",
        choices=("held-out", "paper"),
        default="held-out",
        help="how lambda is chosen",
    )
    options.add(
        "--clusters",
        type=number(1, whole=True),
        metavar="G",
        help="fix the number of networks in each subject; single regions do not count",
    )
    options.add(
        "--consensus",
        type=number(0.01, 1),
        default=0.6666,
        metavar="SHARE",
        help="share of subjects in whom two regions must share a network",
    )
    options.add(
        "--fc-measure",
        choices=("lagged", "partial"),
        default="lagged",
        help="the correlation behind the functional distance",
    )
    options.flag(
        "--no-distance-adjustment", help="do not lower the connection probability of near pairs"
    )
    options.flag("--no-second-order", help="do not let a path through one other region count")


def awfc_settings(arguments: argparse.Namespace) -> AnalysisSettings:
    """From `add_awfc_options`."""
    return AnalysisSettings(
        AwfcSettings(
            arguments.lambda_criterion,
            arguments.attenuation,
            arguments.clusters,
            arguments.consensus,
        ),
        StructureSettings(not arguments.no_distance_adjustment, not arguments.no_second_order),
        arguments.fc_measure,
        arguments.random_seed,
    )


def add_roi_options(options: Options) -> None:
    """Those of `CandidateSettings`."""
    given = CandidateSettings()
    options.add(
        "--search-radius",
        type=number(1, 30),
        default=given.search_radius_mm,
        metavar="MM",
        help="how far an ROI may move from its start",
    )
    options.add(
        "--min-streamlines",
        type=number(1, whole=True),
        default=given.minimum_streamlines,
        metavar="N",
        help="a candidate ROI with fewer is not eligible",
    )


def roi_settings(arguments: argparse.Namespace) -> CandidateSettings:
    """From `add_roi_options`."""
    return CandidateSettings(arguments.search_radius, minimum_streamlines=arguments.min_streamlines)


def add_fusion_options(options: Options) -> None:
    """Those of `FusionSettings`."""
    options.add(
        "--fusion-clusters",
        type=number(2, 100, whole=True),
        default=10,
        metavar="K",
        help="clusters in each solution",
    )
    options.add(
        "--rest-weight",
        type=number(0, 1),
        default=0.7,
        metavar="W",
        help="weight of rest against co-activation in the weighted product",
    )
    options.add(
        "--sc-weight",
        type=number(0, 1),
        default=0.0,
        metavar="W",
        help="add a solution in which structural connectivity has this weight",
    )
    options.add(
        "--foci-space",
        choices=("MNI", "Talairach"),
        help="the space of foci whose file does not state one",
    )


def fusion_settings(arguments: argparse.Namespace) -> FusionSettings:
    """From `add_fusion_options`."""
    return FusionSettings(
        arguments.fusion_clusters, arguments.rest_weight, arguments.sc_weight, arguments.random_seed
    )
