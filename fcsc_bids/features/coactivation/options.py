"""The flags of co-activation fusion, which the app and the tools share."""

import argparse
from argparse import Namespace

from fcsc_bids.features.arguments import Options
from fcsc_bids.features.coactivation.step import FusionRequest
from fcsc_bids.networks.coactivation.fusion import CLUSTERS, REST_WEIGHT, SC_WEIGHT, FusionSettings


def add_fusion_options(options: Options) -> None:
    """Add the flags of `FusionSettings`, and the space of the foci."""
    options.setting(CLUSTERS, "--fusion-clusters")
    options.setting(REST_WEIGHT, "--rest-weight")
    options.setting(SC_WEIGHT, "--sc-weight")
    options.add(
        "--foci-space",
        choices=("MNI", "Talairach"),
        help="the space of foci whose file does not state one",
    )


def fusion_settings(arguments: argparse.Namespace) -> FusionSettings:
    """Read the flags that `add_fusion_options` adds."""
    return FusionSettings(arguments.fusion_clusters, arguments.rest_weight, arguments.sc_weight)


def add_app_fusion_options(options: Options) -> None:
    """Add the app's co-activation flags, which make a `FusionRequest`."""
    options.file("--foci", "FILE", "activation foci; turns on co-activation fusion")
    options.add(
        "--foci-regions",
        choices=("grid", "atlas"),
        default="grid",
        help="about 2,000 centres, or the atlas's regions",
    )
    add_fusion_options(options)


def fusion_request(a: Namespace) -> FusionRequest:
    """Read the flags that `add_app_fusion_options` adds."""
    return FusionRequest(a.foci, a.foci_space, a.foci_regions, fusion_settings(a))
