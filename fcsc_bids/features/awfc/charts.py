"""The chart behind awFC's verdict."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.reports.figures.style import BLUE, canvas


def control_intervals(controls: pd.DataFrame) -> Any:
    """A panel for each measure: the tracts' gain over each control, with its 95% interval."""
    names, measures = list(controls["control"].unique()), controls.groupby("measure", sort=False)
    figure, axes = canvas(1.2 + 0.3 * len(names), 1, len(measures), sharey=True)
    for panel, (measure, rows) in zip(axes.flat, measures, strict=True):
        places = [-names.index(name) for name in rows["control"]]
        panel.hlines(places, rows["low"], rows["high"], color=BLUE, linewidth=2)
        panel.plot(rows["difference"], places, "o", color=BLUE)
        panel.axvline(0, color="#1c2430", linewidth=0.8)
        panel.set(xlabel=fill(f"Gain in {measure}", 24), ylim=(-len(names) + 0.5, 0.5))
        panel.locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(-np.arange(len(names)), [f"against {name}" for name in names])
    return figure
