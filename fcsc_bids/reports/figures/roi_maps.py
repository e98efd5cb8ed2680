"""Maps of how distinctive bundles are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fcsc_bids.arrays import Array, Mask, Points
from fcsc_bids.geometry.image import Image
from fcsc_bids.reports.figures.glass import ABOVE, SIDE, glass
from fcsc_bids.reports.figures.style import VERMILION, canvas, short

_PANELS_IN_A_ROW = 8


def distinctiveness(image: Image, rois: Points, supported: Mask) -> Any:
    """Projections of an upright map, with the ROIs: from above, and each hemisphere's side."""
    figure, axes = canvas(3.4, 1, 3, width_ratios=[0.85, 1.2, 1.2])
    places = [
        image.affine[n, 3] + image.grid.spacing[n] * np.arange(image.grid.shape[n])
        for n in range(3)
    ]
    middle, known = places[0].mean(), image.data > 0
    top = np.percentile(image.data[known], 95) if known.any() else 1.0
    panels = {
        "From above": (ABOVE, -np.inf, np.inf),
        "Left hemisphere": (SIDE, -np.inf, middle),
        "Right hemisphere": (SIDE, middle, np.inf),
    }
    for panel, (title, (view, low, high)) in zip(axes.flat, panels.items(), strict=True):
        inside = known & ((places[0] >= low) & (places[0] < high))[:, None, None]
        depth = inside.sum(axis=3 - sum(view))
        means = np.where(inside, image.data, 0).sum(axis=3 - sum(view)) / np.maximum(depth, 1)
        drawn = panel.pcolormesh(
            *(places[n] for n in view), np.where(depth, means, np.nan).T, vmin=0, vmax=top
        )
        shown = (rois[:, 0] >= low) & (rois[:, 0] < high)
        panel.scatter(*rois[shown & supported][:, view].T, s=24, c="white", edgecolors="black")
        panel.scatter(*rois[shown & ~supported][:, view].T, s=30, c=VERMILION, marker="x")
        glass(panel, view, outline=False)
        panel.set_title(title, size=10)
    figure.colorbar(drawn, ax=axes, shrink=0.7, extend="max", label="Margin in similarity")
    return figure


def similarities(maps: Array, names: Sequence[str], *, outline: bool) -> Any:
    """A panel for each ROI of (sites, 3 + ROIs) `maps`, with the most similar sites on top."""
    count = maps.shape[1] - 3
    rows = -(-count // _PANELS_IN_A_ROW)
    figure, axes = canvas(1.85 * rows + 0.1, rows, _PANELS_IN_A_ROW)
    for panel in axes.flat:
        panel.set_axis_off()
    for panel, name, values in zip(axes.flat, names, maps[:, 3:].T.astype(float), strict=False):
        order = np.argsort(values)
        drawn = panel.scatter(
            *maps[order][:, ABOVE].T.astype(float),
            s=7,
            c=values[order],
            cmap="magma_r",
            vmin=0.5,
            vmax=1,
            lw=0,
        )
        glass(panel, ABOVE, outline=outline)
        panel.set_title(short(name, 16), size=9)
    figure.colorbar(drawn, ax=axes, shrink=0.8, extend="min", label="Similarity")
    return figure
