"""Group studies with a known answer, as arrays and as folders of tables."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, squareform

from fcsc_bids.networks.statistics.formula import parse_formula
from fcsc_bids.networks.statistics.measures import Family, Measure
from fcsc_bids.networks.statistics.settings import InferenceSettings
from fcsc_bids.networks.statistics.study import Model


def run_test(values, covariates, design, term, *, comparison="auto", threads=1, **settings):
    """One row a subject, unless `covariates` names participants and sessions."""
    names = {"participant_id": [f"sub-{n}" for n in range(len(values))], "session": ""}
    covariates = covariates.assign(**{k: v for k, v in names.items() if k not in covariates})
    scans = list(zip(covariates["participant_id"], covariates["session"], strict=True))
    labels = pd.DataFrame({"name": np.arange(values.shape[1])})
    measure = Measure(Family("fc", "FC", "edge", "z"), labels, scans, values)
    formula = parse_formula(design)
    family = "family_id" if "family_id" in covariates else None
    model = Model(formula, formula.term(term), covariates, comparison, family)
    settings = InferenceSettings(**{"permutations": 199} | settings)
    return model.test(measure, settings, threads=threads)


def as_matrices(edges):
    """(scans, regions, regions) from each scan's upper triangle."""
    return np.array([squareform(scan, checks=False) for scan in edges])


def least_squares(values, columns):
    """The textbook fit: coefficients, their errors, and the residual sums of squares."""
    inverse = np.linalg.inv(columns.T @ columns)
    coefficients = inverse @ columns.T @ values
    squares = ((values - columns @ coefficients) ** 2).sum(axis=0)
    errors = np.sqrt(np.outer(np.diag(inverse), squares / (len(columns) - columns.shape[1])))
    return coefficients, errors, squares


def dummies(covariates):
    coded = pd.get_dummies(covariates, drop_first=True, dtype=float)
    return np.c_[coded.to_numpy(dtype=float), np.ones(len(coded))]


def wired_brain(random, regions=40):
    """Centres, their distances, and counts that fall with distance."""
    centres = random.uniform([-50, -70, 0], [50, 40, 50], (regions, 3))
    distances = cdist(centres, centres)
    noise = np.triu(random.normal(size=distances.shape), 1)
    counts = np.floor(300 * np.exp(-distances / 18 + noise + noise.T))
    np.fill_diagonal(counts, 0)
    return centres, distances, counts


def series_on(counts, random, volumes=120):
    """Each region takes up the signals of those that it is wired to."""
    mixing = np.eye(len(counts)) + 0.6 * np.sqrt(counts / counts.max())
    return random.normal(size=(volumes, len(counts))) @ mixing


def write_folder(folder, random, subjects=12, sessions=("",), regions=16):
    """Even subjects are patients. In their last session, the first two regions go together."""
    centres, _, counts = wired_brain(random, regions)
    names = [f"R{n}" for n in range(regions)]
    folder.mkdir()
    table = pd.DataFrame({"index": np.arange(1, regions + 1), "name": names})
    table[["x", "y", "z"]], table["network"] = centres, ["A", "B"] * (regions // 2)
    table.to_csv(folder / "regions.tsv", sep="\t", index=False)
    people = pd.DataFrame({"participant_id": [f"sub-{n:02d}" for n in range(1, subjects + 1)]})
    people["group"] = ["control", "patient"] * (subjects // 2)
    people["age"] = random.uniform(20, 60, subjects).round(1)
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    for name, group in people[["participant_id", "group"]].to_numpy():
        for session in sessions:
            series = series_on(counts, random)
            if group == "patient" and session == sessions[-1]:
                series[:, 1] = series[:, 0] + 0.2 * series[:, 1]
            (folder / name / session).mkdir(parents=True)
            for kind, values in (("timeseries", series), ("streamlines", random.poisson(counts))):
                path = folder / name / session / f"{kind}.tsv"
                pd.DataFrame(values, columns=names).to_csv(path, sep="\t", index=False)
    return folder
