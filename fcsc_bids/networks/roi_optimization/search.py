"""The choice of one trace-map for each subject that makes the group most alike.

Maps are compared by `TraceMaps.mismatches`.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from fcsc_bids.arrays import Array
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps
from fcsc_bids.threads import thread_map

MOST_EXEMPLARS = 5
EXHAUSTIVE_LIMIT = 2_000_000
_DESCENTS = 50


def exemplars(maps: TraceMaps) -> Array:
    """At most five typical maps, by affinity propagation with an ever lower preference."""
    from sklearn.cluster import affinity_propagation

    if len(maps) <= MOST_EXEMPLARS:
        return np.arange(len(maps))
    distances = maps.mismatches(maps)
    preference = -distances.mean() * len(maps) / 25
    for _ in range(6 if distances.any() else 0):
        found = affinity_propagation(
            -distances, preference=preference, damping=0.8, convergence_iter=10, random_state=0
        )[0]
        if 0 < len(found) <= MOST_EXEMPLARS:
            return np.asarray(found)
        preference *= 2.5
    return np.array([distances.sum(axis=1).argmin()])


def _exhaustive(distances: Array, options: list[Array]) -> Array:
    free = [n for n, own in enumerate(options) if len(own) > 1]
    fixed = [own[0] for own in options if len(own) == 1]
    energy = np.zeros(())
    for axis, subject in enumerate(free):
        energy = energy[..., None] + distances[np.ix_(fixed, options[subject])].sum(axis=0)
        for earlier in range(axis):
            block = distances[np.ix_(options[free[earlier]], options[subject])]
            energy += np.expand_dims(block, [a for a in range(axis) if a != earlier])
    choice = np.zeros(len(options), dtype=int)
    choice[free] = np.unravel_index(energy.argmin(), energy.shape)
    return choice


def _descend(distances: Array, options: list[Array], anchor: int) -> Array:
    """Start from every subject's nearest map to `anchor`, and improve one subject at a time."""
    picked = np.array([own[distances[anchor, own].argmin()] for own in options])
    changed = True
    while changed:
        changed = False
        for subject, own in enumerate(options):
            costs = distances[np.ix_(own, np.delete(picked, subject))].sum(axis=1)
            if costs.min() < costs[picked[subject] - own[0]] - 1e-9:
                picked[subject], changed = own[costs.argmin()], True
    return picked


def search_exemplars(maps: Sequence[TraceMaps]) -> Array:
    """The best combination: by trying all where that is affordable, or else by many descents."""
    everything = TraceMaps.joined(list(maps))
    distances = everything.mismatches(everything)
    options = np.split(np.arange(len(everything)), np.cumsum([len(m) for m in maps])[:-1])
    if np.prod([float(len(own)) for own in options]) <= EXHAUSTIVE_LIMIT:
        return _exhaustive(distances, options)
    anchors = np.unique(np.linspace(0, len(everything) - 1, _DESCENTS).astype(int))
    found = (_descend(distances, options, anchor) for anchor in anchors)
    best = min(found, key=lambda picked: distances[np.ix_(picked, picked)].sum())
    return best - [own[0] for own in options]


def refine(maps: Sequence[TraceMaps], choice: Array, *, threads: int = 1) -> Array:
    """Give each subject in turn the best of all its maps, until none can do better."""
    choice = choice.copy()
    current = TraceMaps.joined([own[[n]] for own, n in zip(maps, choice, strict=True)])
    # Distances from each subject's maps to everyone's current one; only stale columns are redone.
    tables = thread_map(lambda own: own.mismatches(current), maps, threads)
    stale = np.zeros((len(maps), len(maps)), dtype=bool)
    changed = True
    while changed:
        changed = False
        for subject, own in enumerate(maps):
            tables[subject][:, stale[subject]] = own.mismatches(current[stale[subject]])
            stale[subject] = False
            costs = tables[subject].sum(axis=1) - tables[subject][:, subject]
            if costs.min() < costs[choice[subject]] - 1e-5:
                best = choice[subject] = costs.argmin()
                current.shares[subject] = own.shares[best]
                current.densities[subject] = own.densities[best]
                stale[:, subject] = changed = True
    return choice


def most_consistent(maps: Sequence[TraceMaps], *, threads: int = 1) -> Array:
    """For each subject, the index of its map in the lowest-energy combination found.

    The refinement also starts from each subject's first map, so it never ends worse than that.
    """
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `exemplars` then tries again
        warnings.filterwarnings("ignore", "All samples have mutually equal")
        typical = thread_map(exemplars, maps, threads)
    picked = search_exemplars([own[found] for own, found in zip(maps, typical, strict=True)])
    starts = [np.array([t[n] for t, n in zip(typical, picked, strict=True)]), 0 * picked]

    def energy(choice: Array) -> float:
        chosen = TraceMaps.joined([own[[n]] for own, n in zip(maps, choice, strict=True)])
        return float(chosen.mismatches(chosen).sum())

    return min((refine(maps, start, threads=threads) for start in starts), key=energy)
