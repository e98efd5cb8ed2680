"""Small data with a known answer."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import single_tensor

from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.sphere import hemisphere
from fcsc_bids.simulation.person import make_person
from fcsc_bids.simulation.plan import make_plan


@cache
def plan():
    return make_plan(0)


@cache
def person(seed=0):
    return make_person(plan(), np.random.default_rng(seed))


def as_float(image):
    return image.like(image.data.astype(np.float32))


def scheme(directions=30, shells=(1000,)):
    vectors = np.vstack([np.zeros((2, 3)), *[hemisphere(directions)] * len(shells)])
    return Gradients(np.r_[0.0, 0.0, np.repeat(shells, directions)], vectors)


def fibre_signal(gradients, direction):
    """By DIPY: FA 0.8, with 1000 at b=0."""
    frame = np.linalg.svd(np.array([direction], dtype=float))[2].T
    table = gradient_table(gradients.bvalues, bvecs=gradients.directions)
    return single_tensor(table, 1000, evals=np.array([1.7e-3, 0.3e-3, 0.3e-3]), evecs=frame)


def isotropic_signal(gradients, diffusivity=0.8e-3):
    return 1000 * np.exp(-gradients.bvalues * diffusivity)


def bundles_phantom(gradients, directions, *, noise=15.0, size=30, radius=7.0):
    """Straight tubes through the origin, on 2 mm voxels: the series and each tube's mask."""
    affine = np.diag([2.0, 2.0, 2.0, 1.0])
    affine[:3, 3] = 1 - size
    points = np.moveaxis(np.indices((size,) * 3), 0, -1) * 2.0 + affine[:3, 3]
    tubes = [
        np.linalg.norm(np.cross(points, d / np.linalg.norm(d)), axis=-1) < radius
        for d in map(np.array, directions)
    ]
    count = np.sum(tubes, axis=0)[..., None]
    signal = sum(
        tube[..., None] * fibre_signal(gradients, d)
        for tube, d in zip(tubes, directions, strict=True)
    )
    signal = np.where(count > 0, signal / np.maximum(count, 1), isotropic_signal(gradients))
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *signal.shape))
    return Image(np.hypot(signal + real, imaginary).astype(np.float32), affine), tubes


def everywhere(image):
    return image.like(np.ones(image.grid.shape, dtype=bool))


def degrees_between(first, second):
    cosine = (
        np.abs(np.sum(first * second, axis=-1))
        / np.linalg.norm(first, axis=-1)
        / np.linalg.norm(second, axis=-1)
    )
    return np.degrees(np.arccos(np.clip(cosine, 0, 1)))


def save(path, data, affine=None, **sidecar):
    """By nibabel, with a sidecar if any field is given."""
    path.parent.mkdir(parents=True, exist_ok=True)
    data = np.asarray(data)
    image = nib.Nifti1Image(
        data.astype(np.float32), np.diag([3.0, 3.0, 3.0, 1.0]) if affine is None else affine
    )
    image.header.set_xyzt_units("mm", "unknown")
    image.to_filename(path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def planted_series(random, labels, volumes=200, shared=0.5):
    signals = random.standard_normal((volumes, labels.max() + 1))
    return np.sqrt(shared) * signals[:, labels] + np.sqrt(1 - shared) * random.standard_normal(
        (volumes, len(labels))
    )
