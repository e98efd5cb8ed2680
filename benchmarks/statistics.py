"""Synthetic edges, with age tested in `age + sex + site + mean_fd`.

Our time is that of `api.compare`: the weights, the edgewise test, the omnibus test and the
network-based statistic (NBS), all under sign flips. These edges have no skew; with skew, as many
permutations run too. nilearn's `permuted_ols` does the edgewise test alone.
bctpy's `nbs_bct` takes two groups and no covariate, so that row has its own study.

The peers run fewer permutations, since they take the same time for each. Their time for 5,000 is
worked out from two short runs, so that their start-up is counted once.
"""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csgraph
from scipy.spatial.distance import squareform

from benchmarks.measure import CORES, Cost, apart, row, timed
from fcsc_bids.api import compare
from fcsc_bids.arrays import Array
from fcsc_bids.networks.coupling.measures import shortest_path_length, symmetric

SUBJECTS, REGIONS, PERMUTATIONS = 1000, 216, 5000
_PEER_PERMUTATIONS = (10, 210)
_NBS_SUBJECTS, _NBS_PERMUTATIONS = 120, (1, 11)


def _study(subjects: int, regions: int) -> tuple[pd.DataFrame, Array]:
    random = np.random.default_rng(0)
    covariates = pd.DataFrame(
        {
            "participant_id": [f"sub-{number}" for number in range(subjects)],
            "session": "",
            "age": random.uniform(18, 80, subjects),
            "sex": random.choice(["F", "M"], subjects),
            "site": random.choice(["A", "B", "C"], subjects),
            "mean_fd": random.gamma(4, 0.04, subjects),
        }
    )
    edges = random.standard_normal((subjects, regions * (regions - 1) // 2), dtype=np.float32)
    edges[:, :100] += 0.01 * covariates[["age"]].to_numpy()
    return covariates, edges


def _matrices(edges: Array) -> Array:
    return np.array([squareform(scan) for scan in edges])


def _ours(subjects: int, regions: int, permutations: int) -> tuple[Array, float]:
    covariates, edges = _study(subjects, regions)
    study = _matrices(edges), covariates, "age + sex + site + mean_fd", "age"
    compare(*study, n_permutations=19)  # imports SciPy's modules, as the peer's first call does
    result, seconds = timed(compare, *study, n_permutations=permutations, n_jobs=CORES)
    return result.table["t"].to_numpy(), seconds


def _scaled(counts: tuple[int, int], seconds: list[float]) -> float:
    """The time for `PERMUTATIONS`, from the times for two smaller `counts`."""
    return seconds[0] + np.diff(seconds)[0] * (PERMUTATIONS - counts[0]) / np.diff(counts)[0]


def _nbs() -> str:
    import bct

    covariates, edges = _study(_NBS_SUBJECTS, REGIONS)
    women = (covariates["sex"] == "F").to_numpy()
    edges[women, :100] += 0.8
    matrices = _matrices(edges)
    study = matrices, covariates[["sex"]], "sex", "sex"
    compare(*study, n_permutations=19)
    ours, fast = timed(compare, *study, n_permutations=PERMUTATIONS, n_jobs=CORES)
    with redirect_stdout(io.StringIO()):
        groups = matrices[women].T, matrices[~women].T
        runs = [timed(bct.nbs_bct, *groups, 3.1, k=count, seed=0) for count in _NBS_PERMUTATIONS]
    slow = _scaled(_NBS_PERMUTATIONS, [seconds for _, seconds in runs])
    pairs = set(zip(ours.table["component"], squareform(runs[0][0][1], checks=False), strict=True))
    same = len(pairs) == len(ours.components) + 1 == len(runs[0][0][0]) + 1
    return row(
        f"NBS: {_NBS_SUBJECTS} subjects, {edges.shape[1]:,} edges, {PERMUTATIONS:,} permutations",
        Cost(fast),
        f"`nbs_bct`: {Cost(runs[1][1])} for {_NBS_PERMUTATIONS[1]}, so {Cost(slow)}",
        f"{slow / fast:,.0f} times faster",
        target="20 times",
        met=slow >= 20 * fast,
        agreement=f"{'the same' if same else 'other'} {len(ours.components)} components",
    )


def _nilearn(subjects: int, regions: int) -> tuple[Array, list[float]]:
    from nilearn.mass_univariate import permuted_ols

    covariates, edges = _study(subjects, regions)
    others = pd.get_dummies(covariates[["sex", "site", "mean_fd"]], drop_first=True, dtype=float)
    arguments = covariates[["age"]].to_numpy(), edges, others.to_numpy()
    permuted_ols(arguments[0], edges[:, :10], n_perm=10, n_jobs=CORES)  # starts its workers
    runs = [
        timed(permuted_ols, *arguments, n_perm=count, n_jobs=CORES, random_state=0)
        for count in _PEER_PERMUTATIONS
    ]
    return runs[0][0]["t"][0], [seconds for _, seconds in runs]


def _paths(regions: int) -> str:
    random = np.random.default_rng(0)
    weights = symmetric(random.lognormal(size=(regions, regions)))
    weights *= symmetric(random.random(weights.shape)) < 0.4
    costs = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    ours, fast = timed(list, map(shortest_path_length, [weights] * 50))
    theirs, slow = timed(list, (csgraph.floyd_warshall(costs) for _ in range(50)))
    cells = f"Shortest paths, {regions} regions, 50 times", Cost(fast), f"SciPy: {Cost(slow)}"
    agreement = f"within {np.abs(ours[0] - theirs[0]).max():.0e}"
    return row(*cells, f"{slow / fast:.1f} times faster", agreement=agreement)


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    (ours, seconds), peak = apart(_ours, SUBJECTS, REGIONS, PERMUTATIONS)
    theirs, times = _nilearn(SUBJECTS, REGIONS)
    whole = _scaled(_PEER_PERMUTATIONS, times)
    yield row(
        f"{SUBJECTS:,} subjects, {len(ours):,} edges, {PERMUTATIONS:,} permutations",
        Cost(seconds, peak),
        f"`permuted_ols`: {Cost(times[1])} for {_PEER_PERMUTATIONS[1]}, so {Cost(whole)}",
        f"{whole / seconds:.0f} times faster",
        target="5 times, under 4 GB",
        met=5 * seconds <= whole and peak < 4000,
        agreement=f"t within {np.abs(ours - theirs).max():.0e}",
    )
    yield _nbs()
    yield _paths(REGIONS)
