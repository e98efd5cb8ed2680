"""The search of Zhu et al. (2012), sections 2.2 and 2.5.

A first round moves each ROI by its lobe-scale connections. Around that place, affinity propagation
reduces each subject's trace-maps to a few exemplars. The combination of least energy wins.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings
from fcsc_bids.networks.roi_optimization.trace_candidates import TraceCandidates
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps

MOST_EXEMPLARS = 5
MOST_COMBINATIONS = 2**24  # holds the paper's 3 exemplars for each of 15 subjects
_DESCENTS = 200
_SWEEPS = 100


def first_round(group: Sequence[TraceCandidates], settings: CandidateSettings) -> list[int]:
    """Each subject's candidate whose lobes are most like the others', by coordinate descent.

    It keeps the middle size, and goes at most half the search radius.
    """
    allowed = []
    for each in group:
        sizes = np.abs(each.rings - settings.middle_size)
        rows = np.flatnonzero(sizes == sizes.min())
        away = np.linalg.norm(each.offsets[rows], axis=1)
        within = np.count_nonzero(away <= max(away.min(), settings.search_radius_mm / 2))
        allowed.append(rows[np.argsort(away, kind="stable")[:within]])
    chosen = [int(rows[0]) for rows in allowed]
    profiles = np.array([each.lobes[n] for each, n in zip(group, chosen, strict=True)])
    for _ in range(_SWEEPS):
        before = list(chosen)
        for n, (each, rows) in enumerate(zip(group, allowed, strict=True)):
            others = np.delete(profiles, n, axis=0).mean(axis=0)
            chosen[n] = int(rows[((each.lobes[rows] - others) ** 2).sum(axis=1).argmin()])
            profiles[n] = each.lobes[chosen[n]]
        if chosen == before:
            break
    return chosen


def exemplars(distances: Array) -> Array:
    """The rows of a (maps, maps) matrix that affinity propagation takes as typical: 5 at most.

    The preference starts at the least similarity, and doubles until there are that few.
    """
    from sklearn.cluster import affinity_propagation
    from sklearn.exceptions import ConvergenceWarning

    if len(distances) <= MOST_EXEMPLARS:
        return np.arange(len(distances))
    for doublings in range(10 if distances.any() else 0):
        with warnings.catch_warnings():
            # Its last exemplars serve; if there are none, the next preference is tried.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "All samples have mutually equal")
            preference = -float(distances.max()) * 2**doublings
            found = affinity_propagation(
                -distances.astype(float), preference=preference, damping=0.8, random_state=0
            )[0]
        if 0 < len(found) <= MOST_EXEMPLARS:
            return np.asarray(found)
    return distances.sum(axis=1).argmin(keepdims=True)


def _whole_space(distances: Array, rows: Sequence[Array]) -> Array:
    """The energy of every combination, with an axis for each subject that has a choice."""
    free = [n for n, own in enumerate(rows) if len(own) > 1]
    best = np.array([own[0] for own in rows])
    fixed, energies = np.delete(best, free), np.zeros((), dtype=np.float32)
    for axis, n in enumerate(free):
        added = distances[np.ix_(fixed, rows[n])].sum(axis=0)
        for earlier in free[:axis]:
            added = added[..., None, :] + distances[np.ix_(rows[earlier], rows[n])]
        energies = energies[..., None] + added
    best[free] += np.array(np.unravel_index(energies.argmin(), energies.shape), dtype=int)
    return best


def _descents(distances: Array, rows: Sequence[Array]) -> Array:
    """The best of many coordinate descents, each from everyone's nearest to one exemplar."""
    origins = np.unique(np.linspace(0, len(distances) - 1, _DESCENTS).astype(int))
    chosen = np.transpose([own[distances[np.ix_(origins, own)].argmin(axis=1)] for own in rows])
    for _ in range(_SWEEPS):
        before = chosen.copy()
        for n, own in enumerate(rows):
            others = np.delete(chosen, n, axis=1)
            chosen[:, n] = own[distances[own][:, others].sum(axis=2).argmin(axis=0)]
        if (chosen == before).all():
            break
    return min(chosen, key=lambda members: distances[np.ix_(members, members)].sum())


def least_energy(distances: Array, counts: Sequence[int]) -> Array:
    """One row for each subject, such that their summed distances are least (eq. 3).

    `distances` is among all subjects' exemplars in order, and `counts` says how many each has.
    """
    rows = np.split(np.arange(len(distances)), np.cumsum(counts)[:-1])
    search = _whole_space if math.prod(counts) <= MOST_COMBINATIONS else _descents
    return search(distances, rows)


def zhu_search(group: Sequence[TraceCandidates], settings: CandidateSettings) -> list[int]:
    """The number of each subject's winning candidate."""
    typical, maps = [], []
    for each, centre in zip(group, first_round(group, settings), strict=True):
        away = np.linalg.norm(each.offsets - each.offsets[centre], axis=1)
        near = np.flatnonzero(away <= settings.search_radius_mm)
        own = each.maps(near)
        rows = exemplars(own.distances(own))
        typical.append(near[rows])
        maps.append(own[rows])
    everyone = TraceMaps.joined(maps)
    best = least_energy(everyone.distances(everyone), [len(rows) for rows in typical])
    return np.concatenate(typical)[best].tolist()
