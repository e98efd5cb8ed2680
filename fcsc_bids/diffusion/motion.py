"""Head motion and eddy currents, estimated against a predicted signal.

A weighted volume does not look like a b=0 volume, least of all at high b-values. So each is
aligned to what the other weighted volumes predict for its direction (after Andersson and
Sotiropoulos 2016), and the set is then tied to the b=0 reference as one.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.diffusion.eddy_currents import (
    HEAD_RADIUS_MM,
    eddy_shear,
    find_phase_direction,
    gradient_drive,
    head_motion,
)
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.realignment import (
    Probes,
    align,
    estimate_motion,
    interior,
    scatter_points,
    values_and_slopes,
)
from fcsc_bids.geometry.registration import normalized_mutual_information, register_linear
from fcsc_bids.geometry.resampling import resample, sample, smooth
from fcsc_bids.geometry.series import VolumeStore, volumes_of
from fcsc_bids.geometry.transforms import rigid, rigid_parameters
from fcsc_bids.threads import chunks, thread_map

_ROUNDS = 5
_STILL_MM = 1.5


@dataclass(frozen=True, eq=False)
class DwiMotion:
    """A run's b=0 reference, and where each volume lies from it."""

    reference: Image
    parameters: Array  # (volumes, 6) of the head alone: mm, then radians
    eddy: Array  # (volumes, 3): shift along phase encoding for each mm of world x, y and z
    reference_to_volumes: list[Affine]  # the head, then the eddy currents
    eddy_shift: Array  # (volumes,): mm along `phase_direction` at the brain's centre
    phase_direction: Array | None = None  # a world axis, as given or as found

    def rotate_bvecs(self, gradients: Gradients) -> Gradients:
        """Rotate each b-vector by its volume's head motion (Leemans and Jones 2009)."""
        return gradients.rotated(
            np.array([rigid(p, np.zeros(3))[:3, :3].T for p in self.parameters])
        )


def prediction_weights(gradients: Gradients) -> Array:
    """(volumes, volumes) weights that predict each weighted volume from the others.

    They are the leave-one-out means of a Gaussian process over direction and log b-value.
    """
    sine2 = 1 - (gradients.directions @ gradients.directions.T) ** 2
    log_b = np.log(gradients.bvalues)
    near_b = np.exp(-0.5 * np.subtract.outer(log_b, log_b) ** 2)
    precision = np.linalg.inv(10 + near_b * np.exp(-1.5 * sine2) + 0.1 * np.eye(len(log_b)))
    return np.eye(len(log_b)) - precision / np.diag(precision)[:, None]


def _aligned_mean(volumes: list[Image], moves: list[Affine], threads: int) -> Image:
    def aligned(index: int) -> Array:
        return resample(volumes[index], volumes[0].grid, moves[index], order=3).data

    some = np.unique(np.linspace(0, len(volumes) - 1, 24).astype(int))
    return volumes[0].like(np.mean(thread_map(aligned, some, threads), axis=0))


def _align_to_predictions(
    volumes: list[Image], gradients: Gradients, probes: Probes, parameters: Array, threads: int
) -> Array:
    """Refine (volumes, 9) parameters, each round against the others' latest positions."""
    grid = volumes[0].grid
    blur = partial(smooth, sigma_mm=0.7 * grid.spacing.mean())
    groups = (
        thread_map(blur, volumes[part], threads) for part in chunks(len(volumes), 4 * threads)
    )
    blurred = VolumeStore(grid, (volume.data for group in groups for volume in group))
    weights = prediction_weights(gradients).astype(np.float32)
    drive = np.c_[np.ones(len(volumes)), gradient_drive(gradients)]

    def read(index: int) -> Array:
        values = values_and_slopes(blurred[index], probes.points, probes.model(parameters[index]))
        return values / max(values[:, 0].mean(), 1e-12)

    def refit(index: int) -> Array:
        design = probes.design(targets[index])
        return align(blurred[index], probes, design, seen, parameters[index])

    for _ in range(_ROUNDS):
        targets = np.tensordot(weights, np.array(thread_map(read, range(len(volumes)), threads)), 1)
        seen = np.min([interior(grid, probes.points, probes.model(p)) for p in parameters], axis=0)
        fitted = np.array(thread_map(refit, range(len(volumes)), threads))
        # Moving every volume all the way at once would make neighbours swap places.
        parameters = parameters + 0.8 * (fitted - parameters)
        # Without a gradient there is no eddy current: that fixes the shear common to all.
        parameters[:, 6:] -= np.linalg.lstsq(drive, parameters[:, 6:])[0][0]
    return parameters


def _register_contrasts(reference: Image, weighted: Image, mask: Image) -> Affine:
    """The rigid map from the b=0 reference to the mean of the weighted volumes.

    A coarse level finds a head that has moved far. But with large voxels or much noise it has too
    little to go on, and can lead centimetres astray. So the fit without it competes.
    """
    fits = [
        register_linear(
            reference,
            weighted,
            start=np.eye(4),
            freedom=6,
            metric="information",
            iterations=iterations,
            mask=dilate(mask, 6.0),
        )
        for iterations in ((20,), (20, 15))
    ]
    points = scatter_points(mask, 30_000)
    values = sample(reference, points)

    def score(fit: Affine) -> float:
        return normalized_mutual_information(values, sample(weighted, points, through=fit))

    return max(fits, key=score)


def _register_dwi_to_b0(
    by_contrast: Affine,
    parameters: Array,
    gradients: Gradients,
    phase_direction: Array,
    centre: Array,
) -> Affine:
    """The rigid map from the b=0 reference to the frame that the weighted volumes share.

    A registration across the two contrasts can be a millimetre off, since only b=0 shows the fluid
    over the brain. A head seldom moves that far between one volume and the next. So where the
    registration agrees that it was still beside a b=0 volume, it is taken to have been. The shift
    along phase encoding stays the registration's: the gradients themselves cause one.
    """
    heads, is_b0 = [rigid(row, centre) for row in parameters], gradients.is_b0
    found, still = rigid_parameters(by_contrast, centre), []
    for first in np.flatnonzero(is_b0[1:] != is_b0[:-1]):
        b0, neighbour = (first, first + 1) if is_b0[first] else (first + 1, first)
        change = rigid_parameters(np.linalg.inv(heads[neighbour]) @ heads[b0], centre) - found
        change[:3] -= (change[:3] @ phase_direction) * phase_direction
        if np.linalg.norm(np.r_[change[:3], HEAD_RADIUS_MM * change[3:]]) < _STILL_MM:
            still.append(change)
    return rigid(found + np.median(still, axis=0), centre) if still else by_contrast


def estimate_dwi_motion(
    series: Image,
    gradients: Gradients,
    mask: Image,
    *,
    phase_direction: Array | None = None,
    threads: int = 1,
) -> DwiMotion:
    """Estimate 6 rigid and 4 eddy-current terms a volume.

    `phase_direction` is a world axis. Where it is not known, the eddy currents themselves show it.
    """
    centre = mask.support().mean(axis=0)
    volumes = volumes_of(series)
    b0s, weighted = np.flatnonzero(gradients.is_b0), np.flatnonzero(~gradients.is_b0)
    moving = [volumes[n] for n in weighted]
    average = series.like(
        np.divide(sum(v.data / max(v.data.mean(), 1e-12) for v in moving), len(moving))
    )
    along = (
        find_phase_direction(moving, average, gradients[weighted], mask, threads=threads)
        if phase_direction is None
        else phase_direction
    )

    def model(parameters: Array) -> Affine:
        return eddy_shear(parameters[6:], along, centre) @ rigid(parameters, centre)

    parameters = np.zeros((len(volumes), 9))
    unweighted = [volumes[n] for n in b0s]
    parameters[b0s[1:], :6] = estimate_motion(
        unweighted[1:], unweighted[0], mask, threads=threads
    ).reshape(-1, 6)
    reference = _aligned_mean(unweighted, [model(p) for p in parameters[b0s]], threads)

    parameters[weighted, :6] = estimate_motion(moving, average, mask, threads=threads)
    probes = Probes.of(scatter_points(mask, 30_000), model, 9)
    parameters[weighted] = _align_to_predictions(
        moving, gradients[weighted], probes, parameters[weighted], threads
    )
    mean = _aligned_mean(moving, [model(p) for p in parameters[weighted]], threads)
    by_contrast = _register_contrasts(reference, mean, mask)
    reference_to_weighted = _register_dwi_to_b0(by_contrast, parameters, gradients, along, centre)
    for index in weighted:
        head = rigid(parameters[index], centre) @ reference_to_weighted
        parameters[index, :6] = rigid_parameters(head, centre)
    head = head_motion(parameters[:, :6], gradients, along)
    shift = (parameters[:, :3] - head[:, :3]) @ along
    moves = [model(p) for p in parameters]
    return DwiMotion(reference, head, parameters[:, 6:], moves, shift, along)


def no_dwi_motion(series: Image, gradients: Gradients) -> DwiMotion:
    """The head taken as still, and the gradients as perfect."""
    count = len(gradients.bvalues)
    reference = series.like(series.data[..., gradients.is_b0].mean(axis=3))
    still = [np.eye(4)] * count
    return DwiMotion(reference, np.zeros((count, 6)), np.zeros((count, 3)), still, np.zeros(count))
