"""Everything that a user can set at the group level."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from fcsc_bids.bids.dataset import Selection
from fcsc_bids.networks.awfc.analysis import AnalysisSettings
from fcsc_bids.networks.coactivation.fusion import FusionSettings
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings

ScSource = Literal["auto", "probability", "count"]


@dataclass(frozen=True)
class GroupSettings:
    """Who is in the group, and the settings of each method."""

    selection: Selection = field(default_factory=Selection)
    atlas: str | None = None
    keep_flagged: bool = False
    allow_mixed: bool = False
    nodes: Literal["parcel", "subregion", "optimized"] = "parcel"
    locked_events: tuple[str, ...] = ()
    sc_source: ScSource = "auto"
    awfc: AnalysisSettings = field(default_factory=AnalysisSettings)
    optimize_rois: bool = True
    rois: Path | None = None
    contrast: str | None = None
    most_peaks: int = 16
    candidates: CandidateSettings = field(default_factory=CandidateSettings)
    foci: Path | None = None
    foci_space: str | None = None
    foci_regions: Literal["grid", "atlas"] = "grid"
    fusion: FusionSettings = field(default_factory=FusionSettings)
    seed: int = 0
