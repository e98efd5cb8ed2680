"""Equation 2 of Zhu et al. 2012, point by point: the oracle for the binned form."""

import numpy as np


def _densities(at, cloud):
    return (at @ cloud.T >= 1 - 0.3**2 / 2).mean(axis=1)


def direct_distance(first, second):
    return sum(
        np.abs(_densities(at, first) - _densities(at, second)).mean() for at in (first, second)
    )
