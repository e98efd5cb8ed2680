"""The methods text, from what the steps said that they did."""

from collections import Counter
from collections.abc import Sequence

from fcsc_bids import __version__
from fcsc_bids.bids.records import GROUP, Records

_ORDER = (
    "anat",
    "bold",
    "connectivity",
    "maps",
    "glm",
    "dwi",
    "tensor",
    "csd",
    "tractogram",
    "connectome",
    "ica",
    "rois",
    "tracts",
)
_GROUP_ORDER = ("activation", "subregions", "awfc", "rois", "coactivation")


def methods_text(owners: Sequence[Records]) -> list[str]:
    """Each sentence once. One that holds for only some subjects says for how many."""
    subjects = [own for own in owners if own.owner != GROUP]
    sentences = [f"Data were processed with fcsc-bids {__version__}."]
    for kind in _ORDER:
        said = Counter(
            s
            for own in subjects
            for s in dict.fromkeys(s for record in own.of(kind) for s in record.methods)
        )
        sentences += [
            s if count == len(subjects) else f"{s[:-1]} ({count} of {len(subjects)} subjects)."
            for s, count in said.items()
        ]
    return sentences + [
        s
        for own in owners
        if own.owner == GROUP
        for kind in _GROUP_ORDER
        for record in own.of(kind)
        for s in record.methods
    ]
