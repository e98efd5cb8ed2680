"""Synthetic subjects of 216 regions and 300 volumes.

The grid is h for 11 values of lambda and every G. The plain recipe is SciPy's linkage, then a cut
and a score for each G. The whole analysis adds the priors, controls, tests and bootstrap.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform

from benchmarks.measure import CORES, Cost, apart, row, timed
from fcsc_bids.arrays import Array
from fcsc_bids.findings import collecting
from fcsc_bids.networks.awfc.analysis import AnalysisSettings, analyse
from fcsc_bids.networks.awfc.distance import StructureSettings, structural_prior
from fcsc_bids.networks.awfc.selection import ATTENUATIONS
from fcsc_bids.networks.awfc.subject import Subject, prepare_subject
from fcsc_bids.networks.awfc.tree import Tree
from tests.support.phantoms import planted_series

_LABELS = np.arange(216) % 9
_DISTANCES = cdist(*[np.random.default_rng(0).uniform(-60, 60, (216, 3))] * 2)


def _subject(number: int) -> Subject:
    random = np.random.default_rng(number)
    counts = random.poisson(30 * np.exp(-_DISTANCES / 40) * (1 + 3 * (_LABELS[:, None] == _LABELS)))
    prior = structural_prior(counts, _DISTANCES, StructureSettings())
    return prepare_subject([planted_series(random, _LABELS, 300, 0.3)], prior)


def _ours(subject: Subject) -> Array:
    fc = subject.connectivity
    return np.array([Tree.grow(fc, subject.prior, value).coherence(fc) for value in ATTENUATIONS])


def _plain(subject: Subject) -> Array:
    fc, (first, second) = subject.connectivity, np.triu_indices(216, 1)
    pairs, grid = fc[first, second], np.empty((len(ATTENUATIONS), 215))
    for curve, value in zip(grid, ATTENUATIONS, strict=True):
        tree = linkage(squareform((1 - subject.prior / value) * (1 - fc), checks=False), "average")
        for clusters in range(1, 216):
            labels = fcluster(tree, clusters, "maxclust")
            curve[clusters - 1] = np.log(
                pairs[labels[first] == labels[second]].mean() / pairs.mean()
            )
    return grid


def _whole(subjects: int) -> float:
    def work(count: int) -> None:
        with collecting():
            analyse(
                [_subject(n) for n in range(count)], _DISTANCES, AnalysisSettings(), threads=CORES
            )

    work(3)  # imports
    return timed(work, subjects)[1]


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    subjects = [_subject(number) for number in range(5)]
    _ours(subjects[0])
    (ours, fast), (plain, slow) = (timed(list, map(way, subjects)) for way in (_ours, _plain))
    agreement = f"h within {np.abs(np.subtract(ours, plain)).max():.0e}"
    cells = "The grid, 5 subjects", Cost(fast), f"the plain recipe: {Cost(slow)}"
    result = f"{slow / fast:.0f} times faster"
    yield row(*cells, result, target="10 or more", met=slow >= 10 * fast, agreement=agreement)
    few, many = (Cost(*apart(_whole, count)) for count in (100, 1000))
    ratio = many.seconds / few.seconds
    cells = "The whole analysis, 1,000 subjects", many, f"100 subjects: {few}"
    met = ratio <= 11.5 and many.peak_mb < 4000
    yield row(*cells, f"{ratio:.1f} times the time", target="linear, under 4 GB", met=met)
