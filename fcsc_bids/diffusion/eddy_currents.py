"""Telling eddy currents from head motion: what follows the gradient is not motion.

Eddy currents shift and shear a volume along the phase-encoding axis. The shift looks just like a
move of the head, but it is set by the gradient, where the head's place is set by the time.
"""

import numpy as np
from scipy import special

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.realignment import (
    Probes,
    align,
    interior,
    scatter_points,
    values_and_slopes,
)
from fcsc_bids.geometry.resampling import smooth
from fcsc_bids.geometry.transforms import translation
from fcsc_bids.threads import thread_map

HEAD_RADIUS_MM = 50.0
_SIGNIFICANCE = 0.01
_PRECISION_MM = 0.05  # of a volume's estimated place
_CLEARLY_MORE, _MARGIN_MM = 1.5, 0.3  # contrast alone seems to shift a volume by a little
_MOST_VOLUMES = 40


def eddy_shear(slopes: Array, phase_direction: Array, centre: Array) -> Affine:
    """The linear eddy-current distortion: a shift along phase encoding that grows with place."""
    shear = np.eye(4)
    shear[:3, :3] += np.outer(phase_direction, slopes)
    return translation(centre) @ shear @ translation(-centre)


def gradient_drive(gradients: Gradients) -> Array:
    """(volumes, 3): the gradient's amplitude along each axis, with the strongest as 1."""
    return gradients.directions * np.sqrt(gradients.bvalues / gradients.bvalues.max())[:, None]


def _robust_fit(design: Array, values: Array) -> tuple[Array, Array]:
    """Coefficients, and the Cauchy weights that keep a jolt of the head from setting them."""
    weights = np.ones(len(values))
    for step in range(40):
        root = np.sqrt(weights)
        fit = np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-3)[0]
        errors = np.abs(values - design @ fit)
        if step < 30:  # least absolute errors first: they have one minimum, and no scale
            weights = 1 / np.maximum(errors, _PRECISION_MM)
            scale = max(np.percentile(errors, 70), _PRECISION_MM)
        else:
            weights = 1 / (1 + (errors / (4 * scale)) ** 2)
    return fit, weights


def following_gradient(track: Array, drive: Array, *, expected: bool) -> Array:
    """The part of one motion parameter, in mm for each volume, that the `drive` accounts for.

    A head stays where it last went, so the fit is to the changes from volume to volume. Unless
    the effect is `expected`, an F test must show it; else some real motion would be explained away.
    """
    changes, design = np.diff(track), np.diff(drive, axis=0)
    terms = int(np.linalg.matrix_rank(design, rtol=1e-3))
    spare = len(changes) - terms
    if terms == 0 or spare < 1:
        return np.zeros(len(track))
    fit, weights = _robust_fit(design, changes)
    before, after = weights @ changes**2, weights @ (changes - design @ fit) ** 2
    ratio = max(before - after, 0) / terms / max(after / spare, 1e-12)
    if expected or special.fdtrc(terms, spare, ratio) < _SIGNIFICANCE:
        return drive @ fit
    return np.zeros(len(track))


def head_motion(apparent: Array, gradients: Gradients, phase_direction: Array) -> Array:
    """(volumes, 6) rigid parameters, without what follows the gradient.

    The shift along phase encoding is known to; any diffusion weighting may also cause one. The
    other five can, through eddy currents that are not linear and through vibration.
    """
    drive = gradient_drive(gradients)
    along = apparent[:, :3] @ phase_direction
    with_strength = np.c_[drive, np.linalg.norm(drive, axis=1)]
    shift = following_gradient(along, with_strength, expected=True)
    across = np.linalg.svd(phase_direction[None])[2][1:]
    others = np.c_[apparent[:, :3] @ across.T, HEAD_RADIUS_MM * apparent[:, 3:6]]
    driven = np.transpose([following_gradient(t, drive, expected=False) for t in others.T])
    shifts = np.outer(shift, phase_direction) + driven[:, :2] @ across
    return apparent[:, :6] - np.c_[shifts, driven[:, 2:] / HEAD_RADIUS_MM]


def find_phase_direction(
    volumes: list[Image], average: Image, gradients: Gradients, mask: Image, *, threads: int = 1
) -> Array:
    """The array axis along which weighted volumes follow the gradient, as a world direction.

    Front to back, as is usual, unless another axis shows clearly more.
    """
    axes, centre = mask.grid.axes, mask.support().mean(axis=0)

    def model(parameters: Array) -> Affine:
        """An eddy-current affine: per array axis, three slopes (mm at head radius) and a shift."""
        rows, change = axes @ parameters.reshape(3, 4), np.eye(4)
        change[:3] += rows / [HEAD_RADIUS_MM, HEAD_RADIUS_MM, HEAD_RADIUS_MM, 1]
        return translation(centre) @ change @ translation(-centre)

    probes = Probes.of(scatter_points(mask, 8_000), model, 12)
    design = probes.design(values_and_slopes(smooth(average, 3.0), probes.points, np.eye(4)))
    in_view = interior(mask.grid, probes.points, np.eye(4))

    def fit(volume: Image) -> Array:
        return align(smooth(volume, 3.0), probes, design, in_view, np.zeros(12))

    drive = gradient_drive(gradients)[:_MOST_VOLUMES]
    tracks = np.transpose(thread_map(fit, volumes[:_MOST_VOLUMES], threads))
    driven = np.array([following_gradient(track, drive, expected=True) for track in tracks])
    sizes = np.sqrt(driven.var(axis=1).reshape(3, 4).sum(axis=1))
    usual = np.abs(axes[1]).argmax()
    sizes[usual] = max(_CLEARLY_MORE * sizes[usual], sizes[usual] + _MARGIN_MM)
    return axes[:, sizes.argmax()]
