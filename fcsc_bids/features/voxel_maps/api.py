"""`reho` and `alff` of the API."""

from typing import Literal

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.arrays import Mask
from fcsc_bids.features.bold_input import read_bold
from fcsc_bids.features.conversion import to_nifti, value_errors
from fcsc_bids.formats.arguments import Argument
from fcsc_bids.formats.regressors import read_regressors
from fcsc_bids.functional.local_measures import NEIGHBOURHOOD_RADII
from fcsc_bids.functional.timing import REPETITION_TIME
from fcsc_bids.functional.voxel_maps import (
    NEIGHBOURHOOD,
    SMOOTHING,
    MapSettings,
    alff_maps,
    reho_maps,
)


def _kept(sample_mask: ArrayLike | None, volumes: int) -> Mask:
    if sample_mask is None:
        return np.ones(volumes, dtype=bool)
    chosen = np.asarray(sample_mask)
    if chosen.dtype == bool and chosen.shape == (volumes,):
        return chosen
    are_indices = chosen.dtype.kind in "iu" and chosen.ndim == 1
    kept = np.isin(np.arange(volumes), chosen)
    if not are_indices or kept.sum() != len(chosen):
        raise ValueError(
            f"sample_mask must be {volumes} booleans, or distinct indices from 0 to {volumes - 1}."
        )
    return kept


@value_errors()
def reho(
    bold_img: SpatialImage,
    mask_img: SpatialImage,
    *,
    neighbourhood: Literal[7, 19, 27] = NEIGHBOURHOOD,
    sample_mask: ArrayLike | None = None,
) -> nib.Nifti1Image:
    """Map regional homogeneity: Kendall's W of each voxel's neighbourhood (Zang et al. 2004).

    Parameters
    ----------
    bold_img : nibabel image
        A 4D series, already denoised and not smoothed.
    mask_img : nibabel image
        The voxels to use, on the same grid. Constant voxels are left out.
    neighbourhood : {7, 19, 27}
        The voxel with those that share a face; a face or an edge; or a face, an edge or a corner.
    sample_mask : array-like, optional
        The volumes to keep: their indices, as nilearn gives them, or one boolean for each volume.

    Returns
    -------
    nibabel.Nifti1Image
        W, from 0 to 1 and corrected for ties; 0 outside the mask.

    Raises
    ------
    ValueError
        If an argument is unusable, or fewer than three volumes are kept.
    """
    if neighbourhood not in NEIGHBOURHOOD_RADII:
        raise ValueError("neighbourhood must be 7, 19 or 27.")
    values, mask = read_bold(Argument("bold_img", bold_img), Argument("mask_img", mask_img))
    kept = _kept(sample_mask, values.shape[1])
    return to_nifti(reho_maps(values, mask, neighbourhood=neighbourhood, kept=kept)["reho"])


@value_errors()
def alff(
    bold_img: SpatialImage,
    mask_img: SpatialImage,
    *,
    repetition_time: float,
    band: tuple[float, float] = MapSettings.band_hz,
    confounds: ArrayLike | None = None,
    sample_mask: ArrayLike | None = None,
    despike: bool = False,
    smoothing_fwhm: float = SMOOTHING.default,
) -> dict[str, nib.Nifti1Image]:
    """Map the amplitude of low-frequency fluctuations, and its relatives (Taylor and Saad 2013).

    Each map is corrected for the power that censoring and regression remove.

    Parameters
    ----------
    bold_img : nibabel image
        A 4D series that has not been filtered. A quadratic trend is always removed.
    mask_img : nibabel image
        The brain, on the same grid. Constant voxels are left out.
    repetition_time : float
        In seconds.
    band : (float, float)
        The lowest and highest frequency, in Hz.
    confounds : array-like, optional
        Signals to remove, of shape (volumes, n), with a row for censored volumes too. NaN, as
        in the first row of a derivative, takes its column's mean.
    sample_mask : array-like, optional
        The volumes to keep: their indices, as nilearn gives them, or one boolean for each volume.
    despike : bool
        Whether to squash each voxel's spikes first.
    smoothing_fwhm : float
        Of a Gaussian blur within the mask, in mm.

    Returns
    -------
    dict of str to nibabel.Nifti1Image
        ``alff``, the mean amplitude density in the band, in the signal's unit per root hertz;
        ``rsfa``, the SD within the band; ``falff`` and ``frsfa``, the band's share of the whole
        spectrum; ``percentalff`` and ``percentrsfa``, in percent of the voxel's mean; ``malff``,
        ALFF over its mean in the mask; ``zalff`` and ``zfalff``, z-scores over the mask; and
        ``alff_sum``, the paper's sum of amplitudes.

    Raises
    ------
    ValueError
        If an argument is unusable, the band holds no frequency, or too few volumes are kept.
    """
    values, mask = read_bold(Argument("bold_img", bold_img), Argument("mask_img", mask_img))
    given, volumes = Argument.optional("confounds", confounds), values.shape[1]
    found = alff_maps(
        values,
        mask,
        repetition_time=REPETITION_TIME.check(repetition_time, "repetition_time"),
        band=band,
        kept=_kept(sample_mask, volumes),
        nuisance=read_regressors(given, volumes) if given else None,
        despike=despike,
        smoothing_mm=SMOOTHING.check(smoothing_fwhm, "smoothing_fwhm"),
    )
    return {name: to_nifti(image) for name, image in found.maps.items()}
