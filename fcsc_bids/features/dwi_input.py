"""A diffusion series as the tools and the API are given it."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from fcsc_bids.diffusion.gradient_check import GradientCheck
from fcsc_bids.diffusion.gradients import B0, Gradients
from fcsc_bids.errors import UserError
from fcsc_bids.features.arguments import Options, add_mask
from fcsc_bids.formats import images
from fcsc_bids.formats.arguments import Argument, Input
from fcsc_bids.formats.gradient_tables import read_gradients
from fcsc_bids.formats.tables import write_rows
from fcsc_bids.geometry.image import Grid, Image


@dataclass(frozen=True)
class DwiInput:
    """A 4D series with its mask and gradient table, as files or as the API's arguments."""

    series: Input
    mask: Input
    bval: Input
    bvec: Input
    b0_threshold: float = B0.default

    @staticmethod
    def add_flags(options: Options) -> None:
        """Add the flags that `from_flags` reads."""
        options.file("dwi", "DWI", "the diffusion series")
        add_mask(options)
        options.file("--bval", "FILE", "by default, the file of the same name beside the series")
        options.file("--bvec", "FILE", "likewise; it must follow the BIDS (FSL) rule")
        options.setting(B0, "--b0-threshold")

    @classmethod
    def beside(cls, series: Path, mask: Path) -> Self:
        """Take the gradient table that lies beside the series, under the same name."""
        stem = series.with_name(images.image_stem(series))
        return cls(series, mask, Path(f"{stem}.bval"), Path(f"{stem}.bvec"))

    @classmethod
    def from_flags(cls, a: Namespace) -> Self:
        """Take a tool's files."""
        usual = cls.beside(a.dwi, a.mask)
        return cls(a.dwi, a.mask, a.bval or usual.bval, a.bvec or usual.bvec, a.b0_threshold)

    @classmethod
    def from_arguments(cls, dwi: Any, bvals: Any, bvecs: Any, mask: Any, b0: float) -> Self:
        """Take an API function's images, arrays and b=0 threshold."""
        given = Argument("dwi_img", dwi), Argument("mask_img", mask)
        table = Argument("bvals", bvals), Argument("bvecs", bvecs)
        return cls(*given, *table, B0.check(b0, "b0_threshold"))

    def read_series(self) -> tuple[images.Header, Image, Gradients]:
        """Read the header, the series less any trace volumes, and its gradients in world RAS."""
        header = images.read_header(self.series)
        gradients, kept = read_gradients(
            self.bval, self.bvec, header.grid, header.volumes, b0_threshold=self.b0_threshold
        )
        series = images.read_image(self.series, 4)
        series = series if kept.all() else series.like(np.asfortranarray(series.data[..., kept]))
        return header, series, gradients

    def read(self) -> tuple[Image, Gradients, Image]:
        """Read the series, its gradients and its mask."""
        header, series, gradients = self.read_series()
        return series, gradients, images.read_mask_on(self.mask, header.grid, self.series)

    def read_noise(self, noise: Input | None, grid: Grid) -> Image | None:
        """Read a map of the noise's SD, which must lie on the series' `grid`."""
        if noise is None:
            return None
        image = images.read_image(noise, 3)
        images.check_same_grid(noise, image.grid, grid, self.series.name)
        if image.data.min() < 0:
            raise UserError(noise, "has negative values", "Give a map of the noise's SD.")
        return image


def write_gradient_check(folder: Path, check: GradientCheck | None) -> None:
    """Write `gradient_check.tsv`: the score of each flip and swap of the table."""
    if check:
        write_rows(folder / "gradient_check.tsv", [("rows", "score"), *check.scores.items()])
