"""From a function that draws a figure to its picture."""

import base64
import io
from collections.abc import Callable
from typing import Any

Drawing = Callable[[], Any]  # returns a matplotlib figure


def data_url(drawing: Drawing) -> str:
    """A JPEG of a figure on black, as slices are, and a PNG of any other."""
    from matplotlib import rc_context

    with rc_context(
        {
            "font.size": 10,
            "text.parse_math": False,
            "figure.autolayout": False,
            "figure.constrained_layout.use": False,
            "axes.spines.top": False,
            "axes.spines.right": False,
        }
    ):
        figure = drawing()
        dark = figure.get_facecolor()[:3] == (0, 0, 0)
        kind, options = ("jpeg", {"quality": 88}) if dark else ("png", {"compress_level": 3})
        figure.set_dpi(120)
        if layout := figure.get_layout_engine():  # savefig would draw it all twice for this
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(picture := io.BytesIO(), format=kind, dpi="figure", pil_kwargs=options)
    return f"data:image/{kind};base64,{base64.b64encode(picture.getvalue()).decode()}"
