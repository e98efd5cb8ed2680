"""The flags of co-activation fusion, which the app and the tools share."""

import argparse
from argparse import Namespace

from fcsc_bids.features.arguments import Options, number, path
from fcsc_bids.features.coactivation.step import FusionRequest
from fcsc_bids.networks.coactivation.fusion import FusionSettings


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
    return FusionSettings(arguments.fusion_clusters, arguments.rest_weight, arguments.sc_weight)


def add_app_fusion_options(options: Options) -> None:
    """Those of `FusionRequest`."""
    options.add(
        "--foci", type=path, metavar="FILE", help="activation foci; turns on co-activation fusion"
    )
    options.add(
        "--foci-regions",
        choices=("grid", "atlas"),
        default="grid",
        help="about 2,000 centres, or the atlas's regions",
    )
    add_fusion_options(options)


def fusion_request(a: Namespace) -> FusionRequest:
    """From `add_app_fusion_options`."""
    return FusionRequest(a.foci, a.foci_space, a.foci_regions, fusion_settings(a))
