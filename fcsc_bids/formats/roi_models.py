"""A model of optimised ROIs, as JSON."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from fcsc_bids.errors import UserError
from fcsc_bids.formats.text import read_json, write_json
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings
from fcsc_bids.networks.roi_optimization.model import RoiModel
from fcsc_bids.networks.roi_optimization.trace_map import BINS, CAP_CHORD, SEGMENT_MM, TraceMaps

MODEL_VERSION = 1
_KIND = "fcsc-bids ROI model"
_TRACE_MAP = {"Bins": BINS, "CapChord": CAP_CHORD, "SegmentMm": SEGMENT_MM}
_PARTS = 100_000


def write_roi_model(path: Path, model: RoiModel) -> None:
    """A trace-map is the share of points in each bin, in parts of 100,000."""
    rois = [
        {
            "Name": name,
            "Position": position.round(3),
            "TraceMap": " ".join(map(str, np.rint(shares * _PARTS).astype(int))),
        }
        for name, position, shares in zip(
            model.names, model.positions, model.maps.shares, strict=True
        )
    ]
    write_json(
        path,
        {
            "Kind": _KIND,
            "FormatVersion": MODEL_VERSION,
            **_TRACE_MAP,
            "Candidates": asdict(model.settings),
            "ROIs": rois,
        },
    )


def read_roi_model(path: Path) -> RoiModel:
    """The inverse of `write_roi_model`."""
    content, remedy = read_json(path), "Give the model.json that ROI optimisation wrote."
    if content.get("Kind") != _KIND:
        raise UserError(path, "is not an ROI model", remedy)
    if content.get("FormatVersion") != MODEL_VERSION:
        fault = (
            f"has format version {content.get('FormatVersion')}, and this release reads version "
            f"{MODEL_VERSION}"
        )
        raise UserError(path, fault, "Upgrade fcsc-bids.")
    try:
        rois, given = content["ROIs"], content["Candidates"]
        counts = np.array([roi["TraceMap"].split() for roi in rois], dtype=float).reshape(
            len(rois), BINS
        )
        positions = np.array([roi["Position"] for roi in rois], dtype=float).reshape(len(rois), 3)
        settings = CandidateSettings(
            float(given["search_radius_mm"]),
            int(given["centres"]),
            tuple(map(int, given["rings"])),
            int(given["minimum_streamlines"]),
        )
        names = [str(roi["Name"]) for roi in rois]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise UserError(path, "is damaged", remedy) from error
    sized = (
        0 < settings.search_radius_mm <= 30
        and 0 < settings.centres <= 2000
        and 0 < max(settings.rings, default=0) <= 20
    )
    if not (
        names
        and sized
        and np.isfinite(positions).all()
        and (counts >= 0).all()
        and _TRACE_MAP.items() <= content.items()
    ):
        raise UserError(path, "is damaged, or holds no ROI", remedy)
    return RoiModel(names, positions, TraceMaps.from_counts(counts), settings)
