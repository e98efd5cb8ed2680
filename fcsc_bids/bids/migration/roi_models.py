"""ROI models of format version 1, which hold only each ROI's position and trace-map."""

import numpy as np

from fcsc_bids.arrays import Points
from fcsc_bids.networks.roi_optimization.neighbourhoods import Neighbourhood
from fcsc_bids.networks.roi_optimization.shapes import trace_map_part
from fcsc_bids.networks.roi_optimization.trace_map import TraceMaps


def neighbourhoods_of_version_1(positions: Points, maps: TraceMaps) -> list[Neighbourhood]:
    """A neighbourhood of one place for each ROI, of whose shape only the trace-map is known."""
    return [
        Neighbourhood.of(position, np.zeros((1, 3)), part[None])
        for position, part in zip(positions, trace_map_part(maps), strict=True)
    ]
