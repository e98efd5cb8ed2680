"""N4 against a planted field."""

import numpy as np
import pytest

from fcsc_bids.anatomy.bias import bias_field
from fcsc_bids.errors import DataError
from fcsc_bids.resources.templates import template_brain, template_mask


def test_a_planted_shading_is_found():
    brain, mask = template_brain(2.0), template_mask(2.0)
    x, y, z = np.moveaxis(brain.grid.points().reshape(*brain.data.shape, 3) / 100, -1, 0)
    planted = 0.3 * x - 0.2 * y + 0.15 * z
    shaded = bias_field(brain.like(brain.data * np.exp(planted)), mask).data
    found = np.log(shaded / bias_field(brain, mask).data)
    assert (found - planted)[mask.data].std() < 0.25 * planted[mask.data].std()
    assert np.median(shaded[mask.data]) == pytest.approx(1, abs=0.01)


def test_a_blank_image_is_refused():
    mask = template_mask(2.0)
    with pytest.raises(DataError, match="too little signal"):
        bias_field(mask.like(np.zeros(mask.data.shape, np.float32)), mask)
