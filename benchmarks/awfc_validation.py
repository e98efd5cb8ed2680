"""`python -m benchmarks.awfc_validation [PART...]`: the tables of docs/validation/awfc.md.

The parts are `priors`, `controls`, `short_controls`, `short_runs` and `pairs`, all on aal2-27.
`priors` also takes the participant level's output folder for philips-3mod, if FCSC_PHILIPS names
it.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from benchmarks.measure import DATA
from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.features.awfc.tables import distances_between
from fcsc_bids.features.table_input import Cleaning
from fcsc_bids.findings import collecting
from fcsc_bids.formats.connectome_folder import read_regions, read_subjects
from fcsc_bids.formats.tables import read_own_matrix
from fcsc_bids.functional.connectivity import pearson
from fcsc_bids.networks.awfc import edges, selection
from fcsc_bids.networks.awfc.controls import reassign_by_rank
from fcsc_bids.networks.awfc.distance import StructureSettings, off_diagonal, structural_prior
from fcsc_bids.networks.awfc.model import AwfcSettings, fit_awfc
from fcsc_bids.networks.awfc.shrinkage import shrink_towards_group
from fcsc_bids.networks.awfc.subject import Subject, prepare_subject
from fcsc_bids.networks.awfc.tree import Tree
from fcsc_bids.networks.awfc.validation import signed_rank_p
from fcsc_bids.networks.awfc.verdict import Verdict, judge_anatomy
from fcsc_bids.resources.atlases import schaefer_tian

CLEAN = Cleaning(2.0, 0.008, global_signal=True)
_DEFAULT = StructureSettings()


@cache
def aal2(folder: Path = DATA / "connectomes/aal2-27") -> tuple[list[Array], list[Matrix], Matrix]:
    """Each person's raw series and counts, and the distances between the regions."""
    regions = read_regions(folder)
    people = list(read_subjects(folder, list(regions["name"])))
    return [p.runs[0] for p in people], [p.counts for p in people], distances_between(regions)


def _priors(counts: Matrix, distances: Matrix) -> dict[str, Matrix]:
    counts = np.fmax(counts, counts.T)
    recipes = {
        "The default": _DEFAULT,
        "With the distance adjustment": StructureSettings(adjust_for_distance=True),
        "With second-order paths": StructureSettings(second_order=True),
        "The paper's recipe": StructureSettings(recipe="paper"),
        "The same, without both": StructureSettings(False, False, "paper"),
    }
    ranks = rankdata(np.nan_to_num(counts), "min").reshape(counts.shape) / counts.size
    return {"log(1 + w)": np.log1p(counts), "Ranks": ranks} | {
        name: structural_prior(counts, distances, recipe) for name, recipe in recipes.items()
    }


def correlations_with_fc(fc: Matrix, counts: Matrix, distances: Matrix) -> pd.Series:
    """Pearson's, for each design of the prior, over the pairs that both matrices have."""
    known = np.isfinite(off_diagonal(fc + counts))
    return pd.Series(
        {
            name: np.corrcoef(off_diagonal(fc)[known], off_diagonal(prior)[known])[0, 1]
            for name, prior in _priors(counts, distances).items()
        }
    )


def priors() -> pd.DataFrame:
    """How much of FC each design knows; on aal2-27, the mean over people."""
    runs, counts, distances = aal2()
    people = zip(runs, counts, strict=True)
    rows = [correlations_with_fc(pearson(CLEAN(run)), sc, distances) for run, sc in people]
    table = {"aal2-27": pd.DataFrame(rows).mean()}
    if root := os.environ.get("FCSC_PHILIPS"):
        files = list(Path(root).glob("sub-01/*/*Schaefer200Tian_stat-*_relmat.tsv"))
        matrices = {path.name.split("stat-")[1].split("_")[0]: path for path in files}
        apart = distances_between(pd.DataFrame(schaefer_tian().centroids, columns=list("xyz")))
        fc = read_own_matrix(matrices["pearsoncorrelation"])
        for name in sorted({"count", "endpoints", "weight"} & set(matrices)):
            strength = read_own_matrix(matrices[name])
            table[f"philips-3mod, {name}"] = correlations_with_fc(fc, strength, apart)
    return pd.DataFrame(table)


def verdict_with(subjects: Sequence[Subject], priors: Sequence[Matrix], apart: Matrix) -> Verdict:
    """With these priors in place of the subjects' own."""
    pairs = zip(subjects, priors, strict=True)
    group = [replace(subject, prior=prior.astype(np.float32)) for subject, prior in pairs]
    return judge_anatomy(group, fit_awfc(group, AwfcSettings()), AwfcSettings(), apart)


def _control_cohorts(cohorts: int, size: int, volumes: int) -> Iterator[tuple[str, Verdict]]:
    runs, counts, distances = aal2()
    pairs = zip(runs, counts, strict=True)
    everyone = [
        prepare_subject([CLEAN(run[:volumes])], structural_prior(sc, None, _DEFAULT))
        for run, sc in pairs
    ]
    whole = np.array([prepare_subject([CLEAN(run)], None).connectivity for run in runs])
    random, regions = np.random.default_rng(1), len(distances)
    for number, rotation in enumerate(edges.null_orders(regions, distances, seed=1)[:cohorts]):
        drawn = random.permutation(len(everyone))
        group, others = [everyone[n] for n in drawn[:size]], whole[drawn[size:]].mean(axis=0)
        orders = {"Shuffled": random.permutation(regions), "Rotated": rotation}
        kinds = {name: [s.prior[np.ix_(o, o)] for s in group] for name, o in orders.items()}
        if number < cohorts // 4:
            kinds["Distance alone"] = [reassign_by_rank(s.prior, -distances) for s in group]
            kinds["Other people's mean FC"] = [reassign_by_rank(s.prior, others) for s in group]
            kinds["Their own tracts"] = [s.prior for s in group]
        for name, swapped in kinds.items():
            yield name, verdict_with(group, swapped, distances)


def controls(cohorts: int = 40, size: int = 8, volumes: int = 355) -> pd.DataFrame:
    """How often the verdict is yes in groups drawn from the 27, under right and wrong priors."""
    rows = [
        (name, 1, found.answer == "yes", found.edges.answer == "yes")
        for name, found in _control_cohorts(cohorts, size, volumes)
    ]
    columns = ["prior", "groups", "networks", "edges"]
    return pd.DataFrame(rows, columns=columns).groupby("prior").sum()


def short_controls() -> pd.DataFrame:
    """`controls` on the first two minutes of each run, where a prior has room to help."""
    return controls(volumes=60)


def short_runs() -> pd.DataFrame:
    """The gain in h over plain clustering of the first minutes, scored on the last 230 volumes."""
    runs, counts, distances = aal2()
    held_out = [prepare_subject([CLEAN(run[-230:])], None).connectivity for run in runs]
    tracts = [structural_prior(sc, None, _DEFAULT) for sc in counts]

    def scores(subjects: Sequence[Subject]) -> Array:
        grid = np.array([selection.held_out_scores(s, s.prior) for s in subjects])
        attenuation = selection.choose_attenuation(grid, "held-out")
        trees = (Tree.grow(s.clustered, s.prior, attenuation) for s in subjects)
        return np.array(list(map(Tree.coherence_at_equal_shares, trees, held_out)))

    table = {}
    for minutes in (1, 2, 4):
        plain = [prepare_subject([CLEAN(run[: 30 * minutes])], None) for run in runs]
        weighted = [replace(s, prior=prior) for s, prior in zip(plain, tracts, strict=True)]
        groups = {
            "Tracts": weighted,
            "Distance alone": [
                replace(s, prior=reassign_by_rank(s.prior, -distances)) for s in weighted
            ],
            "Shrinkage": shrink_towards_group(plain, "auto"),
            "Both": shrink_towards_group(weighted, "auto"),
        }
        gains = pd.DataFrame({n: scores(group) for n, group in groups.items()}).sub(
            scores(plain), 0
        )
        table[f"{minutes} min"] = {
            name: f"{gain.mean():.3f} ± {2.056 * gain.sem():.3f}" for name, gain in gains.items()
        }
    return pd.DataFrame(table)


def pairs() -> pd.DataFrame:
    """The share of unrelated pairs with p under 0.05: each region's series is another person's."""
    runs = aal2()[0]
    table = {}
    for volumes in (20, 30):
        cleaned = np.array([CLEAN(run[:volumes]) for run in runs])
        regions = np.arange(len(runs))
        mixed = [
            prepare_subject(
                [cleaned[(regions + n) % len(runs), :, 3 * regions].T], None, maximum_lag=3
            )
            for n in range(len(runs))
        ]
        measures = {
            "The largest over lags": [off_diagonal(subject.correlation) for subject in mixed],
            "Lag 0": [off_diagonal(subject.unlagged) for subject in mixed],
        }
        table[f"{volumes} volumes"] = {
            name: (signed_rank_p(np.array(values) - 0.25) < 0.05).mean()
            for name, values in measures.items()
        }
    return pd.DataFrame(table)


if __name__ == "__main__":
    parts: dict[str, Callable[[], pd.DataFrame]] = {
        part.__name__: part for part in (priors, controls, short_controls, short_runs, pairs)
    }
    for name in sys.argv[1:] or parts:
        with collecting():
            print(name, parts[name]().round(3).to_string(), sep="\n", flush=True)
