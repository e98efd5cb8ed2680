"""Studies of real people in which the tested term has no effect, each with one trouble.

Each function takes a random generator, and returns the edges, the covariates, the design and the
term to test.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcsc_bids.networks.statistics.measures import MINIMUM_PRESENCE, log_weights


def _groups(small, large):
    return pd.DataFrame({"group": ["patient"] * small + ["control"] * large})


def _visits(counts, random):
    """Ages that differ much between people, and by a year between one person's visits."""
    people = np.repeat(np.arange(len(counts)), counts)
    visit = np.concatenate([np.arange(count) for count in counts])
    age = random.uniform(20, 70, len(counts))[people] + visit
    return pd.DataFrame({"participant_id": people, "session": visit, "age": age})


@dataclass(frozen=True)
class FcNulls:
    """Fisher z of each person's `whole` run, and (parts, people, edges) of its parts."""

    people: pd.DataFrame
    whole: np.ndarray
    halves: np.ndarray
    thirds: np.ndarray

    def _draw(self, random, count=60):
        return random.permutation(len(self.people))[:count]

    def equal_runs(self, random):
        return self.whole[self._draw(random)], _groups(15, 45), "group", "group"

    def shorter_runs(self, random):
        chosen = self._draw(random)
        edges = np.r_[self.halves[0, chosen[:15]], self.whole[chosen[15:]]]
        return edges, _groups(15, 45), "group", "group"

    def fewer_sessions(self, random):
        scans = _visits([1] * 15 + [2] * 45, random)
        scans["group"] = np.where(scans["participant_id"] < 15, "patient", "control")
        edges = self.halves[scans["session"], self._draw(random)[scans["participant_id"]]]
        return edges, scans, "group", "group"

    def one_site_all_controls(self, random):
        chosen = self._draw(random, 90)
        sites = self.people["site"].to_numpy()[chosen]
        ill = (sites != random.choice(np.unique(sites))) & (random.random(90) < 0.5)
        people = pd.DataFrame({"site": sites, "group": np.where(ill, "patient", "control")})
        return self.whole[chosen], people, "site + group", "group"

    def twins(self, random):
        """Each twin is half of a run that the pair shares, plus half of a run of its own."""
        shared, first, second = self._draw(random, 90).reshape(3, 30)
        edges = np.r_[
            self.halves[0, shared] + self.halves[0, first],
            self.halves[1, shared] + self.halves[1, second],
        ]
        pairs = pd.DataFrame({"family_id": np.arange(30), "age": random.uniform(18, 30, 30)})
        return edges / 2, pd.concat([pairs, pairs], ignore_index=True), "age", "age"

    def split_by_motion(self, random):
        chosen = random.permutation(np.flatnonzero(self.people["group"] == "control"))[:40]
        people = self.people.loc[chosen, ["site", "mean_fd"]]
        people["group"] = np.where(people["mean_fd"] > people["mean_fd"].median(), "high", "low")
        return self.whole[chosen], people, "site + group", "group"

    def unbalanced_visits(self, random):
        scans = _visits([3] * 40 + [1] * 20, random)
        edges = self.thirds[scans["session"], self._draw(random)[scans["participant_id"]]]
        return edges, scans, "age", "age"


@dataclass(frozen=True)
class ScNulls:
    """The same troubles, made from (people, edges) streamline `counts`.

    There is one scan of each person, so a repeat is that scan plus noise. Each edge's noise has
    the spread that the edge has between people.
    """

    counts: np.ndarray

    def _draw(self, random):
        counts = self.counts[random.permutation(len(self.counts))]
        return log_weights(counts) * ((counts > 0).mean(axis=0) >= MINIMUM_PRESENCE)

    def _noise(self, edges, random, scans):
        mixing = random.normal(size=(scans, len(edges))) / np.sqrt(len(edges))
        centred = edges - edges.mean(axis=0)
        return mixing @ random.permuted(centred, axis=0)

    def equal_runs(self, random):
        return self._draw(random), _groups(7, 20), "group", "group"

    def shorter_runs(self, random):
        edges = self._draw(random)
        edges[:7] += self._noise(edges, random, 7)
        return edges, _groups(7, 20), "group", "group"

    def fewer_sessions(self, random):
        edges, scans = self._draw(random), _visits([1] * 7 + [2] * 20, random)
        scans["group"] = np.where(scans["participant_id"] < 7, "patient", "control")
        noise = self._noise(edges, random, len(scans))
        return edges[scans["participant_id"]] + noise, scans, "group", "group"

    def one_site_all_controls(self, random):
        """The site of controls alone has an offset, and is noisier."""
        edges, people = self._draw(random), _groups(9, 18)
        edges[18:] += self._noise(edges, random, 9) + self._noise(edges, random, 1)
        people["site"] = ["A", "B"] * 9 + ["C"] * 9
        return edges, people, "site + group", "group"

    def twins(self, random):
        edges = self._draw(random)
        pairs = pd.DataFrame({"family_id": np.arange(27), "age": random.uniform(18, 30, 27)})
        twins = np.r_[edges, edges] + self._noise(edges, random, 54)
        return twins, pd.concat([pairs, pairs], ignore_index=True), "age", "age"

    def split_by_motion(self, random):
        """Motion shifts every edge along one pattern."""
        edges, motion = self._draw(random), random.gamma(3, 0.04, 27)
        edges += 10 * motion[:, None] * self._noise(edges, random, 1)
        group = np.where(motion > np.median(motion), "high", "low")
        return edges, pd.DataFrame({"group": group, "mean_fd": motion}), "group", "group"

    def unbalanced_visits(self, random):
        edges, scans = self._draw(random), _visits([3] * 18 + [1] * 9, random)
        noise = 0.5 * self._noise(edges, random, len(scans))
        return edges[scans["participant_id"]] + noise, scans, "age", "age"


TROUBLES = [name for name in vars(ScNulls) if not name.startswith("_")]
