"""Atlases: label images in template space, with a table of their regions."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Points
from fcsc_bids.geometry.image import Image
from fcsc_bids.resources.templates import DATA, shipped_image

DEFAULT_ATLAS = "Schaefer200Tian"
YEO_NETWORKS = ("Vis", "SomMot", "DorsAttn", "SalVentAttn", "Limbic", "Cont", "Default")


@dataclass(frozen=True, eq=False)
class Atlas:
    """`labels` holds each region's row in `table`, from 1. The table has `index` and `name`."""

    name: str
    labels: Image
    table: pd.DataFrame
    licence: str = "As the label image that the user supplied."

    def __len__(self) -> int:
        return len(self.table)

    @property
    def names(self) -> list[str]:
        """Region names, in the order of every matrix."""
        return list(self.table["name"])

    @cached_property
    def centroids(self) -> Points:
        """In template mm; NaN for a region with no voxel."""
        rows, points = self.labels.data[self.labels.data > 0], self.labels.support()
        sums = [np.bincount(rows, along, minlength=len(self) + 1)[1:] for along in points.T]
        sizes = np.bincount(rows, minlength=len(self) + 1)[1:]
        return np.stack(sums, axis=1) / np.where(sizes > 0, sizes, np.nan)[:, None]

    def painted(self, values: Array, labels: Image | None = None) -> Image:
        """Each region filled with its value, on the atlas's grid or on a copy such as `labels`."""
        labels = labels or self.labels
        return labels.like(np.r_[np.zeros(1, dtype=values.dtype), values][labels.data])


@cache
def schaefer_tian() -> Atlas:
    """200 cortical parcels with their Yeo-7 networks, then 16 subcortical regions."""
    cortex, deep = (pd.read_csv(DATA / f"atlas-{n}_dseg.tsv", sep="\t") for n in ("Schaefer200", "TianS1"))
    deep = deep.assign(
        index=deep["index"] + len(cortex), hemisphere=deep["name"].str[-1], network="Subcortex"
    )
    table = pd.concat([cortex.drop(columns="color"), deep], ignore_index=True)
    labels = shipped_image("atlas-Schaefer200_dseg.nii.gz")
    nuclei = shipped_image("atlas-TianS1_dseg.nii.gz").data.astype(np.int16)
    return Atlas(
        DEFAULT_ATLAS,
        labels.like(np.where(nuclei > 0, nuclei + len(cortex), labels.data).astype(np.int16)),
        table,
        "Schaefer et al. 2018: MIT. Tian et al. 2020: free to use; publications must cite it.",
    )
