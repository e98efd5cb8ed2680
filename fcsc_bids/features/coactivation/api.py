"""Clusters of co-activation, of rest, and of the two fused."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.arrays import Matrix, Points
from fcsc_bids.errors import DataError
from fcsc_bids.features.conversion import to_labels
from fcsc_bids.networks.awfc.distance import log_scaled
from fcsc_bids.networks.coactivation.affinity import Coactivation
from fcsc_bids.networks.coactivation.fusion import (
    CLUSTERS,
    REST_WEIGHT,
    SC_WEIGHT,
    FusionSettings,
    fuse_sources,
)
from fcsc_bids.networks.coactivation.regions import Regions, regions_from_centres
from fcsc_bids.resources.atlases import Atlas, yeo_shares


@dataclass(frozen=True, eq=False)
class FusedClusters:
    """What `fuse_coactivation` found. Tables have a row for each region, indexed by its number.

    Attributes
    ----------
    clusters : pandas.DataFrame
        A column for each solution (``rest``, ``coactivation``, ``fused``, ``product``...), with
        clusters numbered from 1; 0 is a region that was dropped.
    regions : pandas.DataFrame
        ``foci``; ``similarity``, the correlation of the region's two profiles; its ``p``, which
        distance alone passes; and ``p_beyond_distance``.
    coactivation : ndarray of shape (regions, regions)
        Pairs of foci from one contrast that join two regions, over the smaller count of foci.
    stability : dict
        For each solution, its mean adjusted Rand index with the next best cuts. A low value means
        that other partitions fit nearly as well.
    """

    clusters: pd.DataFrame
    regions: pd.DataFrame
    coactivation: Matrix
    stability: dict[str, float] = field(default_factory=dict)


def _points(values: ArrayLike, name: str, least: int) -> Points:
    points = np.asarray(values, dtype=float)
    if points.shape[1:] != (3,) or len(points) < least or not np.isfinite(points).all():
        raise ValueError(f"{name} must be {least} or more rows of finite x, y and z.")
    return points


def _regions(regions: SpatialImage | ArrayLike) -> Regions:
    if not isinstance(regions, SpatialImage):
        centres = pd.DataFrame(_points(regions, "regions", 3), columns=["x", "y", "z"])
        return regions_from_centres(centres.assign(index=centres.index + 1))
    labels = to_labels(regions, "regions")
    numbers = np.unique(labels.data[labels.data > 0])
    if not len(numbers):
        raise ValueError("regions is empty: no voxel is above 0.")
    rows = labels.like(np.searchsorted(numbers, labels.data, side="right"))
    return Regions(Atlas("Regions", rows, pd.DataFrame({"index": numbers})))


def _matrix(
    values: ArrayLike | None, name: str, regions: int, low: float, high: float
) -> Matrix | None:
    if values is None:
        return None
    if (matrix := np.asarray(values, dtype=float)).shape != (regions, regions):
        raise ValueError(f"{name} must have the shape ({regions}, {regions}), not {matrix.shape}.")
    if ((matrix < low - 1e-6) | (matrix > high + 1e-6) | np.isinf(matrix)).any():
        raise ValueError(f"The values of {name} must be finite, and from {low:g} to {high:g}.")
    return np.fmax(matrix, matrix.T)


def fuse_coactivation(
    foci: ArrayLike,
    contrasts: ArrayLike,
    regions: SpatialImage | ArrayLike,
    *,
    correlation: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    n_clusters: int = CLUSTERS.default,
    rest_weight: float = REST_WEIGHT.default,
    sc_weight: float = 0.2,
) -> FusedClusters:
    """Cluster regions by the foci that they share, by rest, and by both.

    Parameters
    ----------
    foci : array of shape (foci, 3)
        In MNI mm. Those far from every region are passed over.
    contrasts : array of shape (foci,)
        For each focus, the name or number of the contrast that it was reported in.
    regions : nibabel image, or array of shape (regions, 3)
        A label image in MNI space, whose labels in rising order are the matrices' rows; or the
        regions' centres in MNI mm.
    correlation : array of shape (regions, regions), optional
        The group's resting correlations, with NaN for a region that has none. Without them only
        co-activation is clustered.
    counts : array of shape (regions, regions), optional
        The group's streamline counts or weights. They add the solution ``with_sc``.
    n_clusters : int
        In each solution.
    rest_weight : float
        Of rest against co-activation in the solution ``weighted``.
    sc_weight : float
        Of `counts` in the solution ``with_sc``.

    Returns
    -------
    FusedClusters
    """
    points, names = _points(foci, "foci", 1), np.asarray(contrasts)
    if names.shape != (len(points),) or pd.isna(names).any():
        raise ValueError(f"contrasts must name the contrast of each of the {len(points)} foci.")
    CLUSTERS.check(n_clusters, "n_clusters")
    REST_WEIGHT.check(rest_weight, "rest_weight")
    SC_WEIGHT.check(sc_weight, "sc_weight")
    if counts is not None and correlation is None:
        raise ValueError("counts are fused with rest, so they need correlation too.")
    placing = _regions(regions)
    atlas = placing.atlas
    rest = _matrix(correlation, "correlation", len(atlas), -1, 1)
    strength = _matrix(counts, "counts", len(atlas), 0, np.inf)
    counted = Coactivation.count(pd.factorize(names)[0], placing.of(points), len(atlas))
    try:
        fusion = fuse_sources(
            counted,
            rest,
            None if strength is None else log_scaled(strength),
            yeo_shares(atlas.labels, len(atlas)),
            FusionSettings(n_clusters, rest_weight, sc_weight),
            positions=placing.positions,
        )
    except DataError as error:
        raise ValueError(f"The input {error.fault}. {error.remedy}") from error
    index = pd.Index(atlas.table["index"], name="index")
    figures = {
        "foci": counted.foci.astype(int),
        "similarity": fusion.similarity,
        "p": fusion.p,
        "p_beyond_distance": fusion.p_beyond_distance,
    }
    return FusedClusters(
        pd.DataFrame(fusion.solutions, index),
        pd.DataFrame(figures, index),
        fusion.affinities["coactivation"],
        fusion.stability,
    )
