"""`track_factid` and `factid_connectome` of the API."""

from collections.abc import Mapping
from functools import cache
from typing import Literal

import pandas as pd
from nibabel.spatialimages import SpatialImage
from nibabel.streamlines import Tractogram

from fcsc_bids.features.conversion import to_frames, to_image, to_seed, to_tractogram, value_errors
from fcsc_bids.features.tensor.api import TensorImages
from fcsc_bids.formats.arguments import Argument
from fcsc_bids.formats.label_images import read_network
from fcsc_bids.formats.scalar_maps import given_maps, read_map_on
from fcsc_bids.tracking import factid
from fcsc_bids.tracking.pass_through import ModelTracker, pass_through_connectomes
from fcsc_bids.tracking.shuffling import random_order
from fcsc_bids.tracking.streamlines import collect_streamlines


def _tracker(
    tensors: TensorImages,
    min_fa: float,
    max_angle: float,
    min_length: float,
    iterations: int = 1,
    seed: int = 0,
) -> ModelTracker:
    settings = factid.TrackingSettings(
        factid.MINIMUM_FA.check(min_fa, "min_fa"),
        factid.MAXIMUM_ANGLE.check(max_angle, "max_angle"),
        factid.MINIMUM_LENGTH.check(min_length, "min_length"),
        factid.ROI_ITERATIONS.check(iterations, "iterations"),
    )
    read = cache(lambda name: to_image(getattr(tensors, name), f"tensors.{name}"))
    return ModelTracker(read, False, settings, seed=seed)


def track_factid(
    tensors: TensorImages,
    *,
    min_fa: float = factid.MINIMUM_FA.default,
    max_angle: float = factid.MAXIMUM_ANGLE.default,
    min_length: float = factid.MINIMUM_LENGTH.default,
    n_jobs: int = 1,
) -> Tractogram:
    """Track the whole brain by deterministic FACTID, from eight seeds a voxel.

    Parameters
    ----------
    tensors : TensorImages
        From `fit_tensor`.
    min_fa, max_angle : float
        Streamlines stop under this FA, and at a turn of more degrees than this.
    min_length : float
        Shorter streamlines are dropped, in mm.
    n_jobs : int
        Threads.

    Returns
    -------
    nibabel.streamlines.Tractogram
    """
    tracking = _tracker(tensors, min_fa, max_angle, min_length).track("det")
    streamlines = collect_streamlines(tracking, threads=n_jobs)
    return to_tractogram(streamlines.subset(random_order(len(streamlines))))


@value_errors()
def factid_connectome(
    tensors: TensorImages,
    labels_img: SpatialImage,
    *,
    mode: Literal["det", "prob"] = "det",
    maps: Mapping[str, SpatialImage] | None = None,
    iterations: int = factid.ROI_ITERATIONS.default,
    min_fraction: float = factid.MINIMUM_FRACTION.default,
    min_fa: float = factid.MINIMUM_FA.default,
    max_angle: float = factid.MAXIMUM_ANGLE.default,
    min_length: float = factid.MINIMUM_LENGTH.default,
    random_state: int = 0,
    n_jobs: int = 1,
) -> dict[str, pd.DataFrame]:
    """Count the FACTID streamlines that pass through each pair of regions, as `fcsc track` does.

    Parameters
    ----------
    tensors : TensorImages
        From `fit_tensor`; with its uncertainty, for the probabilistic mode.
    labels_img : nibabel image
        Regions that reach into white matter, on the tensor's grid.
    mode : {"det", "prob"}
        Deterministic or probabilistic.
    maps : dict of nibabel images, optional
        More maps to average over each tract's voxels, on any grid. NaN is passed over.
    iterations : int
        Probabilistic rounds, of five seeds a voxel.
    min_fraction : float
        Probabilistic: a voxel belongs to a tract if more of its streamlines cross it than this
        share of a voxel's seeds.
    min_fa, max_angle, min_length, random_state, n_jobs
        As for `track_factid` and `fit_tensor`.

    Returns
    -------
    dict of DataFrame
        `count`, `voxels`, and the mean and `_sd` of `length`, `fa`, `md`, `rd`, `ad` and each map.
        Rows and columns are the label numbers. A region outside the tensor's mask is NaN.
    """
    if mode != "det" and (mode != "prob" or tensors.uncertainty is None):
        raise ValueError('mode must be "det"; or "prob", for tensors with an uncertainty.')
    tracker = _tracker(tensors, min_fa, max_angle, min_length, iterations, to_seed(random_state))
    fa = tracker.read("fa")
    network = read_network(
        Argument("labels_img", labels_img), fa.grid, Argument("tensors", tensors)
    )
    (found,) = pass_through_connectomes(
        tracker,
        mode,
        [(network.labels, network.names)],
        {name: read_map_on(image, fa) for name, image in given_maps(maps)},
        minimum_fraction=factid.MINIMUM_FRACTION.check(min_fraction, "min_fraction"),
        threads=n_jobs,
    )
    return to_frames(found.matrices, network.names)
