"""The flags of ROI optimisation, which the app and the tools share."""

import argparse
from argparse import Namespace
from typing import get_args

from fcsc_bids.features.arguments import Options, number
from fcsc_bids.features.rois.step import RoiRequest
from fcsc_bids.networks.roi_optimization.candidates import (
    MINIMUM_STREAMLINES,
    MOVE_RADIUS,
    CandidateSettings,
    Search,
)
from fcsc_bids.networks.roi_optimization.model import Tracker


def add_roi_options(options: Options) -> None:
    """Add the flags of `CandidateSettings`."""
    options.setting(MOVE_RADIUS, "--search-radius")
    options.setting(MINIMUM_STREAMLINES, "--min-streamlines")
    options.add(
        "--roi-search",
        choices=get_args(Search),
        default=CandidateSettings.search,
        help="vote lets all nearby bundles vote for each move; zhu is the paper's own search over "
        "exemplar trace-maps, which does worse on real scans",
    )


def roi_settings(arguments: argparse.Namespace) -> CandidateSettings:
    """Read the flags that `add_roi_options` adds."""
    return CandidateSettings(
        arguments.search_radius,
        minimum_streamlines=arguments.min_streamlines,
        search=arguments.roi_search,
    )


def add_app_roi_options(options: Options) -> None:
    """Add the app's flags of ROI optimisation, which make a `RoiRequest`."""
    options.file(
        "--rois",
        "TSV",
        "starting points for ROI optimisation: name, x, y, z in template mm, and "
        "participant_id if each subject has its own",
    )
    options.add(
        "--max-peaks",
        type=number(1, 500, whole=True),
        default=RoiRequest.most_peaks,
        metavar="N",
        help="the most ROIs that start from task peaks, or from the awFC networks",
    )
    options.add(
        "--roi-tracker",
        choices=get_args(Tracker),
        default=RoiRequest.tracker,
        help="which streamlines place the ROIs; the probabilistic ones do so better",
    )
    options.flag("--no-rois", help="leave out ROI optimisation")
    add_roi_options(options)


def roi_request(a: Namespace) -> RoiRequest:
    """Read the flags that `add_app_roi_options` adds."""
    return RoiRequest(
        not a.no_rois, a.rois, a.max_peaks, roi_settings(a), a.random_seed, a.roi_tracker
    )
