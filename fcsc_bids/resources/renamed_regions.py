"""The 36 of Schaefer's 200 parcels whose names its authors corrected in 2019.

Earlier releases wrote the withdrawn names. Seven of those now belong to another parcel, so a name
is only ever corrected as part of the atlas's whole list, in which its place tells which is meant.
"""

from collections.abc import Sequence
from functools import cache

import pandas as pd

from fcsc_bids.resources.templates import DATA


@cache
def _renamed() -> pd.DataFrame:
    return pd.read_csv(DATA / "atlas-Schaefer200_renamed.tsv", sep="\t")


def withdrawn_names() -> dict[str, str]:
    """The withdrawn name of each renamed parcel, by its present name."""
    return dict(zip(_renamed()["name"], _renamed()["withdrawn"], strict=True))


def corrected_names(atlas: str, names: Sequence[str]) -> list[str]:
    """Today's names for all the regions of `atlas`, given their stored names in its order."""
    names, rows = list(names), _renamed()["index"] - 1
    stored = [names[row] for row in rows if row < len(names)]
    if atlas.startswith("Schaefer200") and stored == list(_renamed()["withdrawn"]):
        for row, name in zip(rows, _renamed()["name"], strict=True):
            names[row] = name
    return names
