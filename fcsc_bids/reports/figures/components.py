"""A component of the network-based statistic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.reports.figures.glass import VIEWS, draw_lines, glass
from fcsc_bids.reports.figures.style import BLUE, GREY, VERMILION, canvas, short

_INK = "#1c2430"
_MOST_EDGES = 3000
_MOST_NAMED = 12


def _draw_ring(axes: Any, ends: Array, colours: Array, networks: list[str]) -> Array:
    """Regions that have no places stand in a ring, by network. Returns where they stand."""
    order = np.argsort(np.argsort(pd.factorize(np.array(networks))[0], kind="stable"))
    angles = 2 * np.pi * order / len(order)
    places = np.c_[np.sin(angles), np.cos(angles)]
    axes.plot(*places.T, ".", ms=2, color=GREY)
    draw_lines(axes, places[ends], (0, 1), colours, 0.8, 0.6)
    axes.set_aspect("equal")
    axes.set_axis_off()
    return places


def component_figure(edges: pd.DataFrame, summary: Mapping[str, Any]) -> Any:
    """The component's edges, coloured by sign, beside the regions that have most of them."""
    names, centres = pd.Index(summary["region_names"]), summary["region_centres"]
    edges = edges.sort_values("f", ascending=False)
    ends = np.c_[names.get_indexer(edges["region_a"]), names.get_indexer(edges["region_b"])]
    rising = (edges["t"] > 0).to_numpy()
    colours = np.where(rising, VERMILION, BLUE)[:_MOST_EDGES]
    up, down = (np.bincount(ends[part].ravel(), minlength=len(names)) for part in (rising, ~rising))
    sizes = 70 * (up + down) / (up + down).max()
    ratios = [1, 1, 1.22, 0.8] if centres else [1, 0.8]
    figure, axes = canvas(3.4 if centres else 4.6, 1, len(ratios), width_ratios=ratios)
    if centres:
        places = np.array(centres, dtype=float)
        for panel, view in zip(axes.flat, VIEWS, strict=False):
            glass(panel, view)
            draw_lines(panel, places[ends[:_MOST_EDGES]], view, colours, 0.8, 0.6)
            panel.scatter(*places[:, view].T, s=sizes, c=_INK, linewidths=0, zorder=3)
    else:
        places = _draw_ring(axes[0, 0], ends[:_MOST_EDGES], colours, summary["region_networks"])
        axes[0, 0].scatter(*places.T, s=sizes, c=_INK, linewidths=0, zorder=3)
    hubs = np.argsort(-(up + down), kind="stable")[: min(_MOST_NAMED, np.count_nonzero(sizes))]
    bars, rows = axes[0, -1], -np.arange(len(hubs))
    bars.barh(rows, up[hubs], color=VERMILION, label="t over 0")
    bars.barh(rows, down[hubs], left=up[hubs], color=BLUE, label="t under 0")
    bars.set_yticks(rows, [short(name, 30) for name in names[hubs]], size=8)
    bars.set_xlabel("Edges in the component")
    bars.locator_params(axis="x", integer=True)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure
