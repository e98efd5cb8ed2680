"""The report's pictures of the weighted connectome."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.bids.derivatives import AtlasChoice, published_atlas, published_fingerprint
from fcsc_bids.formats.tables import read_own_matrix
from fcsc_bids.reports.connectivity import add_matrix_view, network_order
from fcsc_bids.reports.figures import charts, style
from fcsc_bids.reports.figures.charts import Panel
from fcsc_bids.reports.page import Page
from fcsc_bids.reports.views import BrainView

_EDGES_DRAWN = 600


def add_weighted_connectome(
    page: Page, root: Path, choice: AtlasChoice, scan: str, weight: Path, length: Path, text: str
) -> None:
    """Add the weights and lengths by network, unless the atlas has changed since."""
    if published_fingerprint(root, choice.name) != choice.fingerprint:
        return

    atlas = published_atlas(root, choice.name)
    order, networks = network_order(atlas)
    names = np.take(atlas.names, order).tolist()
    weights = cache(lambda: read_own_matrix(weight)[np.ix_(order, order)])

    def logarithms() -> Panel:
        return Panel("log10(weight in mm²)", np.log10(np.maximum(weights(), 1e-3)), "Blues", -3, 2)

    def draw() -> Any:
        lengths = np.where(weights() == 0, 0, read_own_matrix(length)[np.ix_(order, order)])
        panels = [logarithms(), Panel("Length (mm)", lengths, "Blues", 0, 200)]
        return charts.matrices(panels, networks)

    def graph() -> BrainView:
        pairs = np.transpose(np.triu_indices(len(order), 1))
        strengths = np.nan_to_num(weights()[*pairs.T])
        strongest = np.argsort(-strengths)[: min(_EDGES_DRAWN, np.count_nonzero(strengths))]
        colours = style.category_colours(pd.factorize(np.array(networks))[0] + 1)
        centres = atlas.centroids[order]
        return BrainView(names, colours, centres, lines=centres[pairs[strongest]])

    page.figure(
        f"Weighted connectome of {choice.name}: {scan}",
        f"{text} Weights should be largest between neighbours and within a hemisphere, and alike "
        "in the two. White is no streamline, and grey is n/a.",
        draw,
    )
    add_matrix_view(page, scan, names, "weight in mm²", lambda: (weights(), logarithms()))
    page.view(
        f"The connectome in 3D: {scan}",
        f"Up to {_EDGES_DRAWN} of the heaviest connections. Regions are coloured by network.",
        graph,
    )
