"""Group statistics through the Python API, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fcsc_bids.api.statistics import compare


def test_matrices_are_compared_edge_by_edge_without_those_who_lack_a_covariate(random):
    values = random.normal(size=(21, 4, 4))
    values[1::2, 1, 3] += 6
    values += values.transpose(0, 2, 1)
    people = pd.DataFrame({"Group": ["a", "b"] * 10 + [None]}, index=range(100, 121))
    with pytest.warns(UserWarning, match="rows 120"):
        found = compare(values, people, "group", "group", names=list("ABCD"), n_permutations=199)
    expected = stats.ttest_ind(values[1:20:2], values[:20:2]).statistic[np.triu_indices(4, 1)]
    assert np.allclose(found.table["t"], expected)
    assert list(found.used) == list(range(100, 120))
    assert "in 1 of 6 edges; the clearest is B to D" in found.sentence


def test_rows_of_one_participant_are_paired(random):
    values = pd.DataFrame(random.normal(size=(14, 2)), columns=["fa", "md"])
    scans = pd.DataFrame({"participant_id": np.repeat(range(7), 2), "ses": [1, 2] * 7})
    found = compare(values, scans, "session", "session")
    assert (found.paired, found.n_permutations) == (True, 2**7)
    assert list(found.table["name"]) == ["fa", "md"]
    assert np.allclose(found.table["t"], stats.ttest_rel(values[1::2], values[::2]).statistic)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "age + iq"}, "no column iq"),
        ({"values": np.ones((5, 2))}, "each of the 6 rows"),
        ({"covariates": pd.DataFrame({"age": range(6), "participant_id": 1, "ses": 1})}, "runs"),
        ({"covariates": pd.DataFrame({"age": [1.0] * 6})}, "for everyone"),
    ],
)
def test_compare_names_what_is_wrong(changes, message):
    given = {"values": np.eye(6), "covariates": pd.DataFrame({"age": range(6)}), "design": "age"}
    with pytest.raises(ValueError, match=message):
        compare(**given | changes, test="age")
