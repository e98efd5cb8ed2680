"""Corrected diffusion runs, each resampled once, as one series in the anatomy's space."""

from dataclasses import dataclass, replace

import numpy as np

from fcsc_bids.anatomy.averaging import align_repeat
from fcsc_bids.anatomy.bias import bias_field, correct_bias
from fcsc_bids.anatomy.coregistration import Coregistration
from fcsc_bids.arrays import Array, Mask, Points
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Grid, Image, apply_affine, unmask
from fcsc_bids.geometry.resampling import resample_mask, sample
from fcsc_bids.geometry.series import resample_series, volumes_of
from fcsc_bids.geometry.transforms import rotation_of
from fcsc_bids.preprocessing.alignment import (
    Alignment,
    EpiReference,
    accepts,
    measured_distortion,
    without_field_map,
)
from fcsc_bids.preprocessing.dwi_correction import CorrectedDwi


def align_to_first(
    epi: EpiReference, first: EpiReference, first_alignment: Alignment
) -> tuple[Alignment, float]:
    """A later run goes to the anatomy by way of the first, whose contrast it shares.

    Also returns the score of its registration to the first.
    """
    flat = correct_bias(epi.image, epi.mask)

    def by_way_of(fixed: Image, moving: Image) -> tuple[Coregistration, float]:
        move, score = align_repeat(fixed, moving, first.mask)
        to_run = move @ first_alignment.fit.anatomy_to_epi
        return replace(first_alignment.fit, anatomy_to_epi=to_run, epi=flat), score

    if epi.field_map and (distortion := measured_distortion(epi)):
        undistort = first_alignment.distortion
        fixed = undistort.correct(first.image) if undistort else first.image
        fit, score = by_way_of(fixed, distortion.correct(epi.image))
        if accepts(distortion, epi, fit):
            return Alignment(fit, distortion, epi.field_map.kind), score
    fit, score = by_way_of(first.image, epi.image)
    if first_alignment.method == "anatomy":
        return without_field_map(epi, fit), score
    return Alignment(fit), score


def keep_signal(
    values: Array, gradients: Gradients, brain: Image, in_view: Mask
) -> tuple[Array, Image]:
    """Cut (voxels, volumes) and their mask to those `in_view` with a tenth of the median b=0."""
    if not in_view.any():
        raise DataError("does not overlap the anatomy", "Check that both are of one head.")
    b0 = values[:, gradients.is_b0].mean(axis=1)
    kept = in_view & (b0 > 0.1 * np.median(b0[in_view]))
    return values if kept.all() else values[kept], unmask(kept, brain)


def _noise_at(points: Points, noise: Image, alignment: Alignment) -> Array:
    """Undistorting scales the noise as it does the signal."""
    if (distortion := alignment.distortion) is None:
        return sample(noise, points)
    shift, factor = distortion.at(points)
    return factor * sample(noise, points + np.outer(shift, distortion.direction))


def _joined(tables: list[Gradients]) -> Gradients:
    return Gradients(
        np.concatenate([table.bvalues for table in tables]),
        np.vstack([table.directions for table in tables]),
    )


@dataclass(frozen=True, eq=False)
class MergedDwi:
    """One series in the anatomy's space."""

    values: Array  # (brain voxels, volumes)
    gradients: Gradients  # turned with the head, and into the anatomy's space
    acquired: Gradients  # not turned, so that a repeated direction still counts once
    noise: Array | None  # (brain voxels,): the SD of what denoising removed, on the values' scale


class DwiMerger:
    """Merges corrected runs one at a time, so that only one is ever held in its own space."""

    def __init__(self, first_alignment: Alignment, first_grid: Grid) -> None:
        anatomy = first_alignment.fit.anatomy
        self.brain: Image = resample_mask(anatomy.mask, anatomy.grid_for(first_grid))
        self.in_view = np.ones(self.brain.data.sum(), dtype=bool)  # of every volume so far
        self._parts: list[Array] = []
        self._tables: list[Gradients] = []
        self._acquired: list[Gradients] = []
        self._variances: list[Array] = []
        self._first_b0 = np.zeros(0)

    def add(self, run: CorrectedDwi, alignment: Alignment, *, threads: int = 1) -> float:
        """Resample a run, and return the factor that brought it to the first one's b=0 signal."""
        to_run, moves = alignment.fit.anatomy_to_epi, run.motion.reference_to_volumes
        points, scale = apply_affine(to_run, self.brain.support()), 1.0
        values, _ = resample_series(
            volumes_of(run.series), points, moves, alignment.distortion, threads=threads
        )
        for move in moves:
            self.in_view &= run.series.grid.contains(apply_affine(move, points))
        b0 = values[:, run.gradients.is_b0].mean(axis=1)
        if not self._parts:
            self._first_b0 = b0
        elif (both := self.in_view & (b0 > 0)).any():
            scale = float(np.median(self._first_b0[both] / b0[both]))
        values *= np.float32(scale)
        self._parts.append(values)
        self._tables.append(run.gradients.rotated(rotation_of(to_run).T))
        self._acquired.append(run.acquired)
        if run.noise:
            self._variances.append((scale * _noise_at(points, run.noise, alignment)) ** 2)
        return scale

    def merged(self) -> MergedDwi:
        """Join the runs so far, and correct their bias. The merger is then spent."""
        values = np.hstack(self._parts) if len(self._parts) > 1 else self._parts[0]
        bias, self._parts = np.ones(len(self.in_view), dtype=np.float32), []
        if self.in_view.any():
            field = bias_field(unmask(self._first_b0, self.brain), unmask(self.in_view, self.brain))
            bias = field.data[self.brain.data]
        values /= bias[:, None]
        noise = np.sqrt(np.mean(self._variances, axis=0)) / bias if self._variances else None
        return MergedDwi(values, _joined(self._tables), _joined(self._acquired), noise)
