"""What a report's interactive views show, as the data that `templates/views.js` draws.

They are drawn on a plain canvas, and so work where there is no WebGL, as on remote desktops.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from fcsc_bids.arrays import Array, Matrix, Points

MOST_MATRIX_REGIONS = 500  # a larger matrix has cells that no pointer can tell apart
MOST_LINES = 3000


def _packed(values: Array, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()


def _bytes_of(colours: Array) -> str:
    return _packed(np.rint(255 * np.asarray(colours)[..., :3]), "u1")


@cache
def cortex_mesh() -> dict[str, str]:
    """Halfway through nilearn's fsaverage5 cortex: the left faces, and then the right."""
    from nilearn.datasets import load_fsaverage

    meshes, sides = load_fsaverage("fsaverage5"), ("left", "right")
    pial, white = (meshes[name].parts for name in ("pial", "white_matter"))
    middle = [(pial[side].coordinates + white[side].coordinates) / 2 for side in sides]
    faces = np.r_[pial["left"].faces, pial["right"].faces + len(middle[0])]
    hundredths = np.rint(100 * np.concatenate(middle))
    return {"vertices": _packed(hundredths, "<i2"), "faces": _packed(faces, "<u2")}


@dataclass(frozen=True, eq=False)
class BrainView:
    """Named, coloured items in template space, in a cortex that turns and zooms.

    Each item is a ball at its centre, unless that is NaN. With `faces`, which gives each face of
    `cortex_mesh` its item from 1, or 0, the cortex is solid and painted; without, it is faint.
    """

    names: Sequence[str]
    colours: Array  # (items, 3), from 0 to 1
    centres: Points
    faces: Array | None = None
    lines: Array = field(default_factory=lambda: np.zeros((0, 2, 3)))  # of their two ends
    radius_mm: float = 2.5

    def content(self) -> dict[str, Any]:
        """The view's data, in types that JSON can hold."""
        return {
            "kind": "brain",
            "names": list(map(str, self.names)),
            "colours": _bytes_of(self.colours),
            "centres": _packed(self.centres, "<f4"),
            "faces": None if self.faces is None else _packed(self.faces, "<u2"),
            "lines": _packed(self.lines[:MOST_LINES], "<f4"),
            "radius": self.radius_mm,
        }


@dataclass(frozen=True, eq=False)
class MatrixView:
    """A symmetric matrix that names the cell under the pointer, and gives its value."""

    names: Sequence[str]
    values: Matrix
    measure: str
    palette: str  # one of matplotlib's
    shades: Matrix  # each cell's place in the palette, from 0 to 1

    def content(self) -> dict[str, Any]:
        """The view's data for JSON, with the upper triangle by rows, the diagonal included."""
        from matplotlib import colormaps

        upper = np.triu_indices(len(self.names))
        return {
            "kind": "matrix",
            "names": list(map(str, self.names)),
            "measure": self.measure,
            "values": _packed(self.values[upper], "<f4"),
            "shades": _packed(np.rint(255 * np.nan_to_num(self.shades[upper]).clip(0, 1)), "u1"),
            "palette": _bytes_of(colormaps[self.palette](np.linspace(0, 1, 256))),
        }


View = BrainView | MatrixView
