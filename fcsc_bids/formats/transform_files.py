"""Transforms in ITK's formats, which ANTs reads too.

A file named `from-A_to-B_mode-image` resamples an image from A onto B, so it maps points of B to A.
"""

from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Affine
from fcsc_bids.formats.images import read_image, write_image
from fcsc_bids.formats.text import read_text, write_text
from fcsc_bids.geometry.transforms import RAS_TO_LPS, Warp

_FLIP = np.diag(RAS_TO_LPS)[:3].astype(np.float32)


def write_warp(path: Path, warp: Warp) -> None:
    """A displacement field: (x, y, z, 1, 3) in LPS mm."""
    write_image(path, warp.displacement.like((warp.displacement.data * _FLIP)[:, :, :, None]))


def read_warp(path: Path) -> Warp:
    """The inverse of `write_warp`."""
    field = read_image(path, 4)
    return Warp(field.like(np.ascontiguousarray(field.data * _FLIP)))


def write_affine(path: Path, affine: Affine) -> None:
    """ITK's text format."""
    in_lps = RAS_TO_LPS @ affine @ RAS_TO_LPS
    parameters = " ".join(f"{v:.12g}" for v in (*in_lps[:3, :3].ravel(), *in_lps[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )


def read_own_affine(path: Path) -> Affine:
    """The inverse of `write_affine`."""
    values = np.array(read_text(path).split("\nParameters:")[1].split()[:12], dtype=float)
    in_lps = np.eye(4)
    in_lps[:3, :3], in_lps[:3, 3] = values[:9].reshape(3, 3), values[9:]
    return RAS_TO_LPS @ in_lps @ RAS_TO_LPS
