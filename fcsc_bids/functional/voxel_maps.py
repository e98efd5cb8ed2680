"""The ReHo and ALFF methods: from a run's (voxels, volumes) to its maps."""

from dataclasses import dataclass
from typing import Final

import numpy as np

from fcsc_bids.arrays import Array, Mask
from fcsc_bids.findings import note
from fcsc_bids.functional import local_measures
from fcsc_bids.functional.alff import AlffEstimator
from fcsc_bids.functional.denoising import MINIMUM_DEGREES_OF_FREEDOM
from fcsc_bids.functional.despiking import despike_in_place
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.settings import Setting

NEIGHBOURHOOD: Final = 27
SMOOTHING = Setting(0.0, 0, 30, metavar="MM", help="FWHM of a blur within the mask")


@dataclass(frozen=True)
class MapSettings:
    """The band of the ALFF family, and the blur of it and of any denoised series."""

    band_hz: tuple[float, float] = (0.01, 0.1)
    smoothing_mm: float = SMOOTHING.default
    write_denoised: bool = False


def reho_maps(
    values: Array,
    mask: Image,
    *,
    neighbourhood: int = NEIGHBOURHOOD,
    radii: tuple[float, float, float] | None = None,
    kept: Mask | None = None,
    threads: int = 1,
) -> dict[str, Image]:
    """Map `reho` (Kendall's W) and `chi_square` over the `kept` volumes of (voxels, volumes).

    `radii`, an ellipsoid's semi-axes in voxels, replace the `neighbourhood` of 7, 19 or 27 voxels.
    """
    radii = radii or (local_measures.NEIGHBOURHOOD_RADII[neighbourhood],) * 3
    groups = local_measures.neighbourhoods(mask, radii)
    w, chi_square = np.nan_to_num(local_measures.reho(values, groups, kept=kept, threads=threads))
    return {"reho": unmask(w, mask), "chi_square": unmask(chi_square, mask)}


@dataclass(frozen=True, eq=False)
class AlffMaps:
    """The maps of `ALFF_MEASURES`, `SCALED_MEASURES` and `alff_sum`, and what estimated them."""

    maps: dict[str, Image]
    estimator: AlffEstimator


def alff_maps(
    values: Array,
    mask: Image,
    *,
    repetition_time: float,
    band: tuple[float, float],
    kept: Mask | None = None,
    nuisance: Array | None = None,
    despike: bool = False,
    smoothing_mm: float = SMOOTHING.default,
    threads: int = 1,
) -> AlffMaps:
    """Map the ALFF family of unfiltered (voxels, volumes), after removing (volumes, n) `nuisance`.

    `values` are first despiked and smoothed in place, in 3dRSFC's order, if that is asked for.
    """
    volumes = values.shape[1]
    kept = np.ones(volumes, dtype=bool) if kept is None else kept
    estimator = AlffEstimator(
        volumes, repetition_time=repetition_time, band=band, kept=kept, nuisance=nuisance
    )
    if (freedom := estimator.degrees_of_freedom) < max(MINIMUM_DEGREES_OF_FREEDOM, volumes / 4):
        seen = f"{volumes} volumes leave only {freedom} degrees of freedom."
        note("warning", seen, "The ALFF maps were made, but are noisy.")
    if despike:
        despike_in_place(values, kept, threads=threads)
    if smoothing_mm:
        smooth_in_place(values, mask, smoothing_mm, threads=threads)
    maps = estimator.maps(values)
    maps["alff_sum"] = estimator.summed_amplitudes(maps["alff"])
    return AlffMaps({name: unmask(measure, mask) for name, measure in maps.items()}, estimator)
