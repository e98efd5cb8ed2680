"""Putting an ROI on one subject's surface, where the search has sent it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.arrays import Array, Mask, Points
from fcsc_bids.networks.roi_optimization.candidates import (
    CandidateSettings,
    Half,
    Patch,
    SurfaceTracts,
)
from fcsc_bids.networks.roi_optimization.search import SAME_BUNDLE, Target
from fcsc_bids.networks.roi_optimization.shapes import bundle_shape, unit_rows

# A larger patch has a smoother bundle, which is more like any mean. Without this handicap most
# ROIs grow, even among copies of one tractogram.
_RESIZING = 1.5


def start_patch(tracts: SurfaceTracts, start: Array, settings: CandidateSettings) -> Patch | None:
    """The patch at the vertex nearest `start`; None if that is beyond the search radius."""
    reachable = tracts.reachable(start, settings.search_radius_mm)
    return tracts.patches(int(reachable[0]), [settings.middle_size])[0] if len(reachable) else None


def place(
    tracts: SurfaceTracts,
    target: Target | None,
    settings: CandidateSettings,
    *,
    taken: Sequence[Patch] = (),
    half: Half = None,
) -> Patch | None:
    """The eligible patch nearest the target.

    It has the target's size, if that has one. Otherwise it keeps the middle size, unless in another
    its bundle is clearly more like the others'. An eligible patch has enough streamlines, and
    neither holds the centre of a `taken` one nor has its centre in one.
    """
    if target is None:
        return None
    centres = tracts.reachable(target.start, settings.search_radius_mm)
    centres = centres[~np.isin(centres, np.concatenate([[], *(p.vertices for p in taken)]))]
    away = np.linalg.norm(tracts.cortex.vertices[centres] - target.position, axis=1)
    occupied, least = [other.centre for other in taken], settings.least(half)

    def cost(patch: Patch) -> float:
        shape = bundle_shape(tracts.bundle(patch, half), tracts.to_template)
        unlike = 1 - float(unit_rows(shape[: len(target.shape)]) @ target.shape)
        return (unlike + SAME_BUNDLE) * (1 if patch.rings == settings.middle_size else _RESIZING)

    for centre in centres[np.argsort(away, kind="stable")].tolist():
        eligible = [
            patch
            for patch in tracts.patches(centre, [target.rings] if target.rings else settings.rings)
            if len(tracts.ending_on(patch, half)) >= least
            and not np.isin(patch.vertices, occupied).any()
        ]
        if eligible:
            return min(eligible, key=cost) if len(eligible) > 1 else eligible[0]
    return None


@dataclass(frozen=True, eq=False)
class PlacedRois:
    """One subject's ROIs. A patch is None where there was no surface, or nothing eligible."""

    starts: Points
    initial: list[Patch | None]
    proposed: list[Patch | None]  # what the search gave, supported or not
    proposed_positions: Points  # NaN where nothing was proposed
    moved: Mask  # proposed and supported

    @property
    def final(self) -> list[Patch | None]:
        """What later steps use: the start, unless the ROI moved."""
        choices = zip(self.moved, self.proposed, self.initial, strict=True)
        return [proposed if moved else initial for moved, proposed, initial in choices]

    @property
    def positions(self) -> Points:
        """(ROIs, 3) positions of the `final` ROIs, in the shared space's mm."""
        return np.where(self.moved[:, None], self.proposed_positions, self.starts)


def place_rois(
    tracts: SurfaceTracts,
    starts: Points,
    targets: Sequence[Target | None],
    supported: Mask,
    settings: CandidateSettings,
) -> PlacedRois:
    """Place a subject's ROIs in order, so that each keeps off the earlier ones that moved."""
    proposed: list[Patch | None] = []
    taken: list[Patch] = []
    positions = np.full((len(starts), 3), np.nan)
    for number, target in enumerate(targets):
        patch = place(tracts, target, settings, taken=taken)
        proposed.append(patch)
        if patch:
            positions[number] = tracts.cortex.vertices[patch.centre]
            if supported[number]:
                taken.append(patch)
    initial = [start_patch(tracts, start, settings) for start in starts]
    return PlacedRois(starts, initial, proposed, positions, supported & ~np.isnan(positions[:, 0]))
