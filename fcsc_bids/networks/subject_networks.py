"""A subject's own networks: components matched to known ones, and their clusters as ROIs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Points
from fcsc_bids.functional.cluster_size import estimate_smoothness, simulated_cluster_size
from fcsc_bids.functional.components import Limits, match_maps
from fcsc_bids.functional.roi_maker import make_rois
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import downsample, sample
from fcsc_bids.geometry.series import smooth_in_place

ICA_SMOOTHING_MM = 6.0
LEAST_MATCH = 0.15
_SHARE_OF_PEAK = 0.25  # where a reference map that is not a mask is cut


@dataclass(frozen=True)
class NetworkSettings:
    """How a subject's own maps become ROIs."""

    z_threshold: float = 3.0
    minimum_volume_mm3: float = 1000.0
    cluster_alpha: float | None = None  # if set, the minimum volume comes from simulation
    seed: int = 0  # of that simulation


def match_components(maps: Array, expected: Array, names: Sequence[str]) -> pd.DataFrame:
    """The component that matches each of the (voxels, networks) `expected`, and if it is `used`."""
    matches = match_maps(Limits(floor=1.0)(maps), expected)
    matches.insert(0, "name", [names[row] for row in matches.pop("reference")])
    return matches.assign(used=matches["correlation"] >= LEAST_MATCH)


def _voxels_in(volume_mm3: float, image: Image) -> int:
    return int(np.ceil(volume_mm3 / image.grid.voxel_volume))


def chance_cluster_size(
    clean: Array, mask: Image, smoothing_mm: float, settings: NetworkSettings
) -> int:
    """The least voxels in a cluster at `cluster_alpha`, in noise like the (voxels, volumes) run.

    The run is denoised, and is smoothed here, in place, as the map's data were.
    """
    assert settings.cluster_alpha is not None
    smooth_in_place(clean, mask, smoothing_mm)
    return simulated_cluster_size(
        mask,
        estimate_smoothness(clean, mask),
        threshold=settings.z_threshold,
        alpha=settings.cluster_alpha,
        seed=settings.seed,
    )


def reference_parts(reference: Image, settings: NetworkSettings) -> Image:
    """The separate pieces of a template-space map, numbered from 1: the left hemisphere's first."""
    left = reference.grid.points()[:, 0].reshape(reference.grid.shape) < 0
    cut, least = _SHARE_OF_PEAK * reference.data.max(), settings.minimum_volume_mm3
    first, second = (
        make_rois(reference, side, threshold=cut, minimum_voxels=_voxels_in(least, reference)).data
        for side in (left, ~left)
    )
    return reference.like(np.where(second > 0, second + first.max(), first))


def own_rois(
    z: Image,
    mask: Image,
    wm_probability: Image,
    settings: NetworkSettings,
    *,
    network: str,
    to_template: Callable[[Points], Points],
    parts: Image | None = None,
    minimum_voxels: int | None = None,
) -> tuple[Image, pd.DataFrame]:
    """A z-map's clusters less their white matter, and each one's index, name, centre and volume.

    With `reference_parts`, a cluster takes the number of the part that it meets, as with
    3dROIMaker's -refset (Taylor and Saad 2013), so that a row means the same in every subject.
    Every part has a row, met or not. Clusters that meet none follow, named with an "x".
    `minimum_voxels` takes the place of the settings' minimum volume.
    """
    white = downsample(wm_probability, mask.grid).data > 0.7
    least = minimum_voxels or _voxels_in(settings.minimum_volume_mm3, mask)
    clusters = partial(
        make_rois, z, mask.data, threshold=settings.z_threshold, minimum_voxels=least, trim=white
    )
    if parts is None or not parts.data.any():
        rois = clusters()
        return rois, _roi_table(rois, network, to_template, [])
    known = unmask(sample(parts, to_template(mask.support()), order=0).astype(np.int32), mask)
    # A cluster that just spills over a part must not leave a sliver of an ROI there.
    sizes = np.bincount(clusters(reference=known).data.ravel(), minlength=known.data.max() + 1)
    known.data[sizes[known.data] < least / 2] = 0
    rois, count = clusters(reference=known), int(parts.data.max())
    rois.data[rois.data > known.data.max()] += count - known.data.max()
    sides = pd.Series(parts.support()[:, 0]).groupby(parts.data[parts.data > 0]).mean()
    shared = [f"{number}{'L' if x < 0 else 'R'}" for number, x in sides.items()]
    return rois, _roi_table(rois, network, to_template, shared)


def _roi_table(
    rois: Image, network: str, to_template: Callable[[Points], Points], shared: Sequence[str]
) -> pd.DataFrame:
    """The first rows take the names that all subjects have `shared`."""
    labels = rois.data[rois.data > 0]
    count = max(int(rois.data.max()), len(shared))
    points = pd.DataFrame(to_template(rois.support()), columns=["x", "y", "z"])
    table = points.groupby(labels).mean().round(1).reindex(range(1, count + 1))
    x = table["x"].to_numpy()[len(shared) :]
    sides = np.where(np.abs(x) < 10, "M", np.where(x < 0, "L", "R"))
    others = [f"{'x' if shared else ''}{n}{side}" for n, side in enumerate(sides, 1)]
    table.insert(0, "name", [f"{network}_{name}" for name in (*shared, *others)])
    table["volume_mm3"] = np.bincount(labels, minlength=count + 1)[1:] * rois.grid.voxel_volume
    table["corresponds"] = np.arange(count) < len(shared)
    return table.reset_index(names="index")
