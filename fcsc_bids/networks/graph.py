"""Weighted graph measures of one connectome, as Rubinov and Sporns (2010) define them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.threads import kernel

_RESTARTS = 20


@dataclass(frozen=True, eq=False)
class GraphMeasures:
    """The measures of each region, and of the whole graph.

    Attributes
    ----------
    regions : pandas.DataFrame
        ``strength``, Onnela's ``clustering``, nodal ``efficiency``, ``participation`` and
        ``module``, in a row for each region; NaN for a region that was not measured.
    overall : dict
        The means of the first four, of which ``efficiency`` is the global efficiency; and the
        ``modularity`` of those modules.
    """

    regions: pd.DataFrame
    overall: dict[str, float]


@kernel
def _move_nodes(gains: Matrix, order: Array) -> Array:
    """Louvain's first phase: move each node to the module that gains most, until none moves."""
    modules, to_module, moved = np.arange(len(gains)), gains.copy(), True
    while moved:
        moved = False
        for node in order:
            old = new = modules[node]
            best = to_module[old, node] - gains[node, node] + 1e-12
            for module in range(len(gains)):
                if module != old and to_module[module, node] > best:
                    new, best = module, to_module[module, node]
            if new != old:
                to_module[old] -= gains[node]
                to_module[new] += gains[node]
                modules[node], moved = new, True
    return modules


def _louvain(gains: Matrix, random: np.random.Generator) -> tuple[float, Array]:
    """The modularity and the modules, from 0, that one search of a modularity matrix finds."""
    modules = np.arange(len(gains))
    while True:
        moved = _move_nodes(gains, random.permutation(len(gains)))
        distinct, merged = np.unique(moved, return_inverse=True)
        if len(distinct) == len(gains):
            return float(np.trace(gains)), modules
        members = np.eye(len(distinct))[merged]
        modules, gains = merged[modules], members.T @ gains @ members


def graph_measures(weights: Matrix, *, normalize: bool, seed: int = 0) -> GraphMeasures:
    """Measure a symmetric (regions, regions) matrix. Negative weights count as no edge.

    A region whose row is NaN is left out. With `normalize`, clustering and efficiency take the
    weights as shares of the largest. Modules are the best of several Louvain searches.
    """
    off_diagonal = ~np.eye(len(weights), dtype=bool)
    known = (np.isfinite(weights) & off_diagonal).any(axis=1)
    kept = np.where(off_diagonal & (weights > 0), weights, 0)[np.ix_(known, known)].astype(float)
    columns = ["strength", "clustering", "efficiency", "participation"]
    regions = pd.DataFrame(np.nan, range(len(weights)), [*columns, "module"])
    if not kept.any():
        return GraphMeasures(regions, dict.fromkeys([*columns, "modularity"], np.nan))
    strength, degree = kept.sum(axis=1), (kept > 0).sum(axis=1)
    scaled = kept / kept.max() if normalize else kept
    roots = np.cbrt(scaled)
    clustering = (roots @ roots * roots).sum(axis=1) / np.maximum(degree * (degree - 1), 1)
    lengths = np.divide(1, scaled, out=np.zeros_like(scaled), where=scaled > 0)
    distances = scipy.sparse.csgraph.floyd_warshall(scipy.sparse.csr_array(lengths))
    np.fill_diagonal(distances, np.inf)
    efficiency = (1 / distances).sum(axis=1) / (len(kept) - 1)
    gains = (kept - np.outer(strength, strength) / strength.sum()) / strength.sum()
    random = np.random.default_rng([seed, 42])
    searches = (_louvain(gains, random) for _ in range(_RESTARTS))
    modularity, modules = max(searches, key=lambda search: search[0])
    shares = kept @ np.eye(modules.max() + 1)[modules] / np.where(degree, strength, 1)[:, None]
    participation = np.where(degree, 1 - (shares**2).sum(axis=1), 0)
    modules = pd.factorize(modules)[0] + 1
    regions.loc[known] = np.c_[strength, clustering, efficiency, participation, modules]
    return GraphMeasures(regions, regions[columns].mean().to_dict() | {"modularity": modularity})
