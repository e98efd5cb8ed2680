"""The template as an output space: fMRIPrep's names for it, its grids, and maps carried there."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fcsc_bids.anatomy.normalization import Normalization
from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Grid, Image, unmask
from fcsc_bids.geometry.resampling import resample_mask, sample
from fcsc_bids.resources.templates import TEMPLATE

_SPACE = re.compile(rf"{TEMPLATE}((?::res-(?:0?[12]|native))*)")
_CORNER = np.array([-96.5, -132.5, -78.5])  # the outer edge of TemplateFlow's 1 mm grid
_EXTENT_MM = np.array([193, 229, 193])


@dataclass(frozen=True)
class TemplateSpace:
    """The template at TemplateFlow's resolution 1 or 2, which are mm; or at the scan's own."""

    resolution: int | None = None

    @property
    def entities(self) -> dict[str, str]:
        """The BIDS `space` and `res` entities of a file in this space."""
        return {"space": TEMPLATE} | ({"res": str(self.resolution)} if self.resolution else {})

    @property
    def sidecar(self) -> dict[str, str]:
        """BIDS asks what a `res` entity means."""
        return {"Resolution": f"{self.resolution} mm isotropic"} if self.resolution else {}

    def grid(self, scan: Grid) -> Grid:
        """TemplateFlow's own grid; or its field of view, with the voxel size of `scan`."""
        spacing = np.full(3, float(self.resolution or 0))
        origin = _CORNER + (0.0 if self.resolution == 2 else 0.5)
        if self.resolution is None:
            spacing = scan.ras_spacing.round(3)
        affine = np.diag([*spacing, 1.0])
        affine[:3, 3] = origin
        shape = tuple(int(n) for n in np.ceil(_EXTENT_MM / spacing - 1e-6))
        return Grid(shape, affine.astype(np.float32).astype(float))


def parse_output_spaces(names: Sequence[str]) -> tuple[TemplateSpace, ...]:
    """The template spaces among names such as `T1w` and `MNI152NLin2009cAsym:res-2`."""
    resolutions = set()
    for name in names:
        if found := _SPACE.fullmatch(name):
            labels = found[1].split(":res-")[1:] or ["native"]
            resolutions |= {0 if label == "native" else int(label) for label in labels}
        elif name not in ("T1w", "anat"):
            raise ValueError(
                f"'{name}' is not a space that can be written. Give T1w, or {TEMPLATE} alone or "
                "with :res-1, :res-2 or :res-native"
            )
    return tuple(TemplateSpace(resolution or None) for resolution in sorted(resolutions))


class TemplateSampler:
    """Carries maps that lie within a mask in the subject's space to a template grid."""

    def __init__(self, mask: Image, normalization: Normalization, grid: Grid) -> None:
        self.mask = resample_mask(mask, grid, normalization.template_to_subject)
        self.points = normalization.template_to_subject(self.mask.support())
        self._source, self._to_template = mask, normalization.subject_to_template
        self._weights = np.maximum(sample(mask, self.points), 1e-6)

    def _linear(self, data: Array) -> Array:
        """Drawing on nothing outside the mask, so that the brain's edge is not darkened."""
        inside = self._source.data.reshape(*self._source.data.shape, *[1] * (data.ndim - 3))
        values = sample(self._source.like(np.where(inside, data, 0)), self.points)
        return (values.T / self._weights).T.astype(np.float32)

    def scalars(self, image: Image) -> Image:
        """One map, or one in each volume, by linear interpolation."""
        return unmask(self._linear(image.data), self.mask)

    def directions(self, image: Image) -> Image:
        """World unit vectors of either sign, turned as the warp turns a fibre (Alexander 2001)."""
        vectors = image.data.astype(np.float32)
        dyads = (vectors[..., :, None] * vectors[..., None, :]).reshape(*image.grid.shape, 9)
        strengths, axes = np.linalg.eigh(self._linear(dyads).reshape(-1, 3, 3))
        ahead, behind = (self._to_template(self.points + way * axes[..., 2]) for way in (1, -1))
        turned = ahead - behind
        turned /= np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-9)
        return unmask(np.where(strengths[:, 2:] > 0, turned, 0).astype(np.float32), self.mask)
