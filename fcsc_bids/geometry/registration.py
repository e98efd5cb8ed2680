"""Affine and deformable registration by greedy, and a score that is independent of it."""

import contextlib
import ctypes
import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.special import entr

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import smooth
from fcsc_bids.geometry.transforms import RAS_TO_LPS, Warp

_METRICS = {"correlation": "WNCC 2x2x2", "information": "NMI", "difference": "SSD"}
_ONE_AT_A_TIME = threading.Lock()  # the working folder and standard output are the whole process's


def _to_itk(image: Image) -> Any:
    import SimpleITK

    result = SimpleITK.GetImageFromArray(np.ascontiguousarray(image.data.T, dtype=np.float32))
    result.SetSpacing(image.grid.spacing.tolist())
    result.SetOrigin((RAS_TO_LPS @ image.affine)[:3, 3].tolist())
    result.SetDirection((RAS_TO_LPS[:3, :3] @ image.grid.axes).ravel().tolist())
    return result


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Discard what greedy's optimiser prints straight to the C library's standard output."""
    sys.stdout.flush()
    original = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)


def _greedy(
    options: str, fixed: Image, moving: Image, mask: Image | None, start: Affine, threads: int
) -> Any:
    from picsl_greedy import Greedy3D

    images = {"fixed": _to_itk(fixed), "moving": _to_itk(moving)}
    if mask is not None:
        images["mask"] = _to_itk(mask)
        options += " -gm mask"
    tool, chatter = Greedy3D(), io.StringIO()
    # Greedy cannot take a starting matrix from memory, and cuts its command at white space.
    with (
        _ONE_AT_A_TIME,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        _muted(),
    ):
        np.savetxt("start.mat", start)
        command = f"-i fixed moving {options} -o result -seed 1 -threads {threads} -V 0"
        try:
            tool.execute(command, out=chatter, err=chatter, result=None, **images)
        except RuntimeError as error:
            raise DataError(
                f"could not be registered ({str(error).strip()})",
                "Check that the image shows a head.",
            ) from error
    return tool["result"]


def register_linear(
    fixed: Image,
    moving: Image,
    *,
    start: Affine,
    freedom: Literal[6, 7, 12],
    metric: Literal["correlation", "information"],
    iterations: tuple[int, ...],
    mask: Image | None = None,
) -> Affine:
    """The map from fixed points to moving points.

    `iterations` has one entry for each level, coarsest first; each level halves the voxel size,
    ending at the fixed image's. `mask`, on the fixed grid, limits the comparison.
    """
    levels = "x".join(map(str, iterations))
    options = f"-a -dof {freedom} -m {_METRICS[metric]} -n {levels} -ia start.mat"
    # One thread: the order in which threads add to the metric would change the last digits.
    return np.array(_greedy(options, fixed, moving, mask, start, threads=1))


def register_deformable(
    fixed: Image,
    moving: Image,
    *,
    start: Affine,
    iterations: tuple[int, ...],
    smoothness_mm: tuple[float, float],
    metric: Literal["correlation", "difference"] = "correlation",
    mask: Image | None = None,
    threads: int = 1,
) -> Warp:
    """A warp of fixed points; `start` then takes the warped points to the moving image.

    `smoothness_mm` holds the Gaussian sigmas of each update and of the whole field.
    """
    import SimpleITK

    levels = "x".join(map(str, iterations))
    update, total = smoothness_mm / fixed.grid.spacing.mean()
    options = f"-m {_METRICS[metric]} -n {levels} -it start.mat -s {update}vox {total}vox"
    field = _greedy(f"{options} -e 0.5 -wp 0 -float", fixed, moving, mask, start, threads)
    shifts = SimpleITK.GetArrayFromImage(field).transpose(2, 1, 0, 3) * np.diag(RAS_TO_LPS)[:3]
    return Warp(fixed.like(shifts.astype(np.float32)))


def invert_warp(warp: Warp) -> Warp:
    """The inverse of a warp, on the same grid, to 0.05 mm.

    Each point has a step size of its own, since a fixed one diverges where the warp stretches more
    than twofold, as it does in large ventricles.
    """
    grid = warp.displacement.grid
    targets = grid.points()
    points = targets - warp.displacement.data.reshape(-1, 3)
    errors, steps = targets - warp(points), np.ones(len(points))
    misses = np.einsum("ij,ij->i", errors, errors)
    for _ in range(60):
        moving = np.flatnonzero(misses > 0.05**2)
        if not len(moving):
            break
        tried = points[moving] + steps[moving, None] * errors[moving]
        left = targets[moving] - warp(tried)
        missed = np.einsum("ij,ij->i", left, left)
        # A short step is taken even uphill: in a sheared field the way in is a spiral.
        better = (missed < misses[moving]) | (steps[moving] < 0.1)
        steps[moving] *= np.where(better, 1.3, 0.4)
        moved = moving[better]
        points[moved], errors[moved], misses[moved] = tried[better], left[better], missed[better]
    return Warp.from_targets(grid, points)


def normalized_mutual_information(first: Array, second: Array, bins: int = 32) -> float:
    """NMI of paired values: 1 if they are unrelated, up to 2 if each determines the other."""
    joint = np.histogram2d(first, second, bins)[0] / len(first)
    one, other, both = (entr(p).sum() for p in (joint.sum(axis=0), joint.sum(axis=1), joint))
    return float((one + other) / both) if both > 0 else 1.0


def detail_correlation(first: Image, second: Image, mask: Image, *, sigma_mm: float = 6.0) -> float:
    """Correlation within `mask` of what is left of two images after removing their blur.

    Shading and outline do not count, so the score is high only where inner structures coincide.
    """
    if mask.data.sum() < 100:
        return 0.0
    weight = smooth(mask, sigma_mm).data[mask.data]

    def detail(image: Image) -> Array:
        blurred = smooth(image.like(image.data * mask.data), sigma_mm).data[mask.data] / weight
        relative = image.data[mask.data] / np.maximum(blurred, 1e-12)
        return np.clip(relative, 0, 2)

    one, other = detail(first), detail(second)
    return float(np.corrcoef(one, other)[0, 1]) if min(one.std(), other.std()) > 1e-6 else 0.0
