"""The charts of structure-function coupling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.reports.figures.effects import jitter
from fcsc_bids.reports.figures.style import BLUE, GREY, VERMILION, canvas, short

_BASELINES = {"distance": ("^", "Distance alone"), "other_tracts": ("s", "Others' tracts")}


def network_coupling(subjects: pd.DataFrame, mean: pd.DataFrame, columns: Mapping[str, str]) -> Any:
    """A chart of each column by network: the subjects, their mean, the nulls and the baselines."""
    figure, axes = canvas(1.2 + 0.28 * min(len(mean), 40), 1, len(columns), sharey=True)
    places = -pd.Index(mean["network"]).get_indexer(subjects["network"]) + jitter(len(subjects))
    rows = -np.arange(len(mean))
    for panel, (column, title) in zip(axes.flat, columns.items(), strict=True):
        panel.plot(subjects[column], places, ".", color=GREY, alpha=0.5, label="Subjects")
        panel.plot(mean[column], rows, "o", color=BLUE, label="Mean")
        panel.plot(mean[f"{column}_null"], rows, "|", color=VERMILION, ms=14, mew=2, label="Null")
        for ending, (marker, label) in _BASELINES.items():
            if mean.get(f"{column}_{ending}", pd.Series()).notna().any():
                baseline = mean[f"{column}_{ending}"]
                panel.plot(baseline, rows, marker, color="#1c2430", fillstyle="none", label=label)
        panel.set_xlabel(title)
    axes[0, 0].set_yticks(rows, [short(str(name)) for name in mean["network"]])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
