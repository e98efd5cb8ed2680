"""`python -m benchmarks.coupling_validation [PART...]`: the tables of docs/validation/coupling.md.

The parts are `made_up_tracts`, `scan_length` and `unequal_sessions`, all with aal2-27's real BOLD.
"""

import sys
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.awfc_validation import CLEAN, aal2
from benchmarks.measure import DATA
from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.findings import collecting
from fcsc_bids.formats.connectome_folder import read_regions
from fcsc_bids.networks.coupling.analysis import MeanCoupling, measure_coupling
from fcsc_bids.networks.coupling.layout import Layout
from fcsc_bids.networks.coupling.profiles import ScanFc

P_VALUES = ["coupling_p", "r2_beyond_distance_p"]
MADE_UP = ("homotopic", "mirror", "nearly noiseless", "sparse", "shared hubs", "real")


@cache
def aal2_scans() -> tuple[list[ScanFc], list[Matrix], Layout]:
    """Each person's FC and counts, and the regions' layout. Left and right regions alternate."""
    runs, counts, _ = aal2()
    centres = read_regions(DATA / "connectomes/aal2-27")[["x", "y", "z"]].to_numpy()
    return [ScanFc.from_series(CLEAN(run)) for run in runs], counts, Layout(centres)


def group_p(fc: Sequence[ScanFc], sc: Sequence[Matrix] | Array, seed: int) -> pd.DataFrame:
    """One row of the whole brain's `P_VALUES` in a group, against 19 nulls."""
    mean, layout = MeanCoupling(), aal2_scans()[2]
    for function, structure in zip(fc, sc, strict=True):
        mean.add(measure_coupling(function, structure, layout, nulls=19, seed=seed))
    return mean.result().overall()[P_VALUES]


def _tracts(kind: str, people: Array, random: np.random.Generator) -> Array:
    """(people, 94, 94) weights that know only distance and left-right symmetry, unless "real"."""
    _, counts, layout = aal2_scans()
    direct, mirrored, twin = layout.distances, layout.mirror_distances, np.arange(94) ^ 1
    noise, homotopic = random.normal(size=(len(people), 94, 94)), np.eye(94)[twin]
    if kind == "real":
        return np.array(counts)[people]
    if kind == "homotopic":
        return np.exp(-direct / 20 + 3 * homotopic + 0.5 * noise)
    if kind == "shared hubs":
        shared = random.normal(size=(94, 94)) + random.normal(0, 0.7, 94)
        shared = (shared + shared[np.ix_(twin, twin)]) / np.sqrt(2)
        same_side = layout.is_left[:, None] == layout.is_left
        return np.exp(-direct / 15 + same_side + 3 * homotopic + shared + 0.3 * noise)
    near, far = random.uniform(10, 30, 2)
    smooth = np.exp(-direct / near) + random.uniform(0.1, 1) * np.exp(-mirrored / far)
    weights = smooth * np.exp((0.02 if kind == "nearly noiseless" else 0.5) * noise)
    return random.poisson(5 * weights).astype(float) if kind == "sparse" else weights


def made_up_tracts(kinds: Sequence[str] = MADE_UP, groups: int = 50, size: int = 6) -> pd.DataFrame:
    """The share of groups, drawn from the 27, that pass each test at 0.05 with such tracts."""
    fc, shares = aal2_scans()[0], {}
    for kind in kinds:
        random, found = np.random.default_rng(7), []
        for seed in range(groups):
            people = random.choice(len(fc), size, replace=False)
            found.append(group_p([fc[n] for n in people], _tracts(kind, people, random), seed))
        shares[kind] = (pd.concat(found) <= 0.05).mean()
    return pd.DataFrame(shares).T


def scan_length() -> pd.DataFrame:
    """How far the mean over people moves with a part of each run, in SDs between people."""
    (runs, counts, _), layout = aal2(), aal2_scans()[2]
    columns = ["coupling_uncorrected", "coupling", "r2_distance", "r2_beyond_distance"]

    def measured(part: int, parts: int) -> pd.DataFrame:
        scans = (ScanFc.from_series(CLEAN(np.array_split(run, parts)[part])) for run in runs)
        pairs = zip(scans, counts, strict=True)
        return pd.concat([measure_coupling(*p, layout, nulls=0).overall()[columns] for p in pairs])

    whole = measured(0, 1)

    def shift(part: int, parts: int) -> pd.Series:
        return (measured(part, parts).mean() - whole.mean()) / whole.std()

    table = pd.DataFrame({f"third {n + 1}": shift(n, 3) for n in range(3)})
    sixths = pd.DataFrame([shift(n, 6) for n in range(6)])
    return table.assign(**{"a third": table.mean(axis=1), "a sixth": sixths.mean()}).T


def unequal_sessions() -> pd.DataFrame:
    """The paired t-test's p between a third of each run and the rest, by which third that is."""
    runs, counts, _ = aal2()
    columns = ["coupling_uncorrected", "coupling"]

    def difference(run: Array, sc: Matrix) -> Array:
        scans = (ScanFc.from_series(CLEAN(part)) for part in np.split(run, [len(run) // 3]))
        short, long = (measure_coupling(fc, sc, None, nulls=0).overall()[columns] for fc in scans)
        return (short - long).to_numpy()[0]

    first, last = (
        np.array([difference(run[::step], sc) for run, sc in zip(runs, counts, strict=True)])
        for step in (1, -1)
    )
    by_turns = np.r_[first[::2], last[1::2]]
    rows = {"the first": first, "the last": last, "either, by turns": by_turns}
    return pd.DataFrame({n: stats.ttest_1samp(d, 0).pvalue for n, d in rows.items()}, columns).T


if __name__ == "__main__":
    for name in sys.argv[1:] or ("made_up_tracts", "scan_length", "unequal_sessions"):
        with collecting():
            print(name, globals()[name]().round(3).to_string(), sep="\n", flush=True)
