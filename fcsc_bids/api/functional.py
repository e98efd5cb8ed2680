"""ReHo, the ALFF family and ROI making, on nibabel images."""

from typing import Literal

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.anatomy.regions import inflate as inflate_labels
from fcsc_bids.arrays import Array, Mask
from fcsc_bids.features.conversion import (
    RandomState,
    to_image,
    to_labels,
    to_mask,
    to_nifti,
    to_seed,
)
from fcsc_bids.functional import cluster_size, local_measures, roi_maker
from fcsc_bids.functional.alff import AlffEstimator
from fcsc_bids.functional.voxel_maps import despike_and_smooth
from fcsc_bids.geometry.image import Image, unmask


def _masked_series(bold_img: SpatialImage, mask_img: SpatialImage) -> tuple[Array, Image]:
    """(voxels, volumes) and their mask, without the voxels that never change."""
    series = to_image(bold_img, "bold_img", 4)
    mask = to_mask(mask_img, "mask_img", on=series)
    values = series.data[mask.data]
    if not (varies := np.ptp(values, axis=1) > 0).any():
        raise ValueError("bold_img is constant in every voxel of mask_img.")
    return values[varies], unmask(varies, mask)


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


def reho(
    bold_img: SpatialImage,
    mask_img: SpatialImage,
    *,
    neighbourhood: Literal[7, 19, 27] = 27,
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
    if neighbourhood not in local_measures.NEIGHBOURHOOD_RADII:
        raise ValueError("neighbourhood must be 7, 19 or 27.")
    values, mask = _masked_series(bold_img, mask_img)
    radii = (local_measures.NEIGHBOURHOOD_RADII[neighbourhood],) * 3
    w, _ = local_measures.reho(
        values, local_measures.neighbourhoods(mask, radii), kept=_kept(sample_mask, values.shape[1])
    )
    return to_nifti(unmask(np.nan_to_num(w), mask))


def alff(
    bold_img: SpatialImage,
    mask_img: SpatialImage,
    *,
    repetition_time: float,
    band: tuple[float, float] = (0.01, 0.1),
    confounds: ArrayLike | None = None,
    sample_mask: ArrayLike | None = None,
    despike: bool = False,
    smoothing_fwhm: float = 0.0,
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
        Signals to remove, of shape (volumes, n), with a row for censored volumes too.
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
        ALFF over its mean in the mask; and ``zalff`` and ``zfalff``, z-scores over the mask.

    Raises
    ------
    ValueError
        If an argument is unusable, the band holds no frequency, or too few volumes are kept.
    """
    if not 0.05 <= repetition_time <= 30:
        raise ValueError("repetition_time must be in seconds, from 0.05 to 30.")
    if not 0 <= smoothing_fwhm <= 30:
        raise ValueError("smoothing_fwhm must be from 0 to 30 mm.")
    values, mask = _masked_series(bold_img, mask_img)
    volumes, nuisance = values.shape[1], None
    kept = _kept(sample_mask, volumes)
    if confounds is not None:
        nuisance = np.asarray(confounds, dtype=float)
        if nuisance.shape[:1] != (volumes,) or nuisance.ndim > 2:
            raise ValueError(f"confounds must have the shape ({volumes}, n).")
        if not np.isfinite(nuisance[kept]).all():
            raise ValueError("confounds must be finite in every volume that is kept.")
    estimator = AlffEstimator(
        volumes, repetition_time=repetition_time, band=band, kept=kept, nuisance=nuisance
    )
    despike_and_smooth(values, mask, kept, despike=despike, smoothing_mm=smoothing_fwhm)
    return {name: to_nifti(unmask(map_, mask)) for name, map_ in estimator.maps(values).items()}


def cluster_size_threshold(
    mask_img: SpatialImage,
    *,
    threshold: float,
    alpha: float = 0.05,
    noise_img: SpatialImage | None = None,
    fwhm: float | None = None,
    random_state: RandomState = 0,
) -> int:
    """The least size of a cluster that smooth noise seldom gives, as `make_rois` takes it.

    Parameters
    ----------
    mask_img : nibabel image
        Where clusters are sought.
    threshold : float
        The z above which voxels form clusters, joined by their faces.
    alpha : float
        The share of noise maps that may have a cluster of that size, from 0.005 to 0.5.
    noise_img : nibabel image, optional
        4D residuals, smoothed as the map's data were, whose autocorrelation is simulated.
    fwhm : float, optional
        In place of `noise_img`: the smoothness in mm of Gaussian noise. Real noise of that
        smoothness gives larger clusters.
    random_state : int, numpy.random.RandomState, numpy.random.Generator or None
        Seeds the simulation.

    Returns
    -------
    int
        A number of voxels.

    Raises
    ------
    ValueError
        If an argument is unusable.
    """
    if not (cluster_size.LEAST_ALPHA <= alpha <= 0.5 and np.isfinite(threshold)):
        raise ValueError("threshold must be finite, and alpha from 0.005 to 0.5.")
    if noise_img is not None and fwhm is None:
        smoothness = cluster_size.estimate_smoothness(*_masked_series(noise_img, mask_img))
    elif noise_img is None and fwhm is not None and 0 <= fwhm <= 30:
        smoothness = cluster_size.Smoothness.gaussian(fwhm)
    else:
        raise ValueError("Give either noise_img, or an fwhm from 0 to 30.")
    return cluster_size.simulated_cluster_size(
        to_mask(mask_img, "mask_img"),
        smoothness,
        threshold=threshold,
        alpha=alpha,
        seed=to_seed(random_state),
    )


def make_rois(
    stat_img: SpatialImage,
    *,
    threshold: float,
    mask_img: SpatialImage | None = None,
    min_voxels: int = 1,
    inflate: int = 0,
    white_matter_img: SpatialImage | None = None,
    trim_white_matter: bool = False,
    reference_img: SpatialImage | None = None,
) -> nib.Nifti1Image:
    """Label the clusters of a map, and grow them up to the white matter (Taylor and Saad 2013).

    Parameters
    ----------
    stat_img : nibabel image
        A 3D map. Every other image must be on its grid.
    threshold : float
        Voxels above this form clusters, joined by their faces.
    mask_img : nibabel image, optional
        ROIs stay within it.
    min_voxels : int
        Smaller clusters are dropped. `cluster_size_threshold` finds a size by simulation.
    inflate : int
        How many layers of voxels each ROI grows by.
    white_matter_img : nibabel image, optional
        A binary mask, such as FA over 0.2. Growth enters one layer of it, and stops.
    trim_white_matter : bool
        Whether to remove the white matter from the clusters first.
    reference_img : nibabel image, optional
        Labels for the clusters to take, so that they correspond between people.

    Returns
    -------
    nibabel.Nifti1Image
        Labels from 1, and 0 elsewhere.

    Raises
    ------
    ValueError
        If an argument is unusable.
    """
    if inflate < 0 or not np.isfinite(threshold):
        raise ValueError("threshold must be finite, and inflate must not be negative.")
    if trim_white_matter and white_matter_img is None:
        raise ValueError("trim_white_matter needs white_matter_img.")
    statistic, white, reference = to_image(stat_img, "stat_img", 3), None, None
    within = np.ones(statistic.grid.shape, dtype=bool)
    if mask_img is not None:
        within = to_mask(mask_img, "mask_img", on=statistic).data
    if white_matter_img is not None:
        white = to_image(white_matter_img, "white_matter_img", 3, on=statistic).data
        if len(np.unique(white[white != 0])) > 1:
            raise ValueError("white_matter_img must be a binary mask: threshold it first.")
        white = white > 0
    if reference_img is not None:
        reference = to_labels(reference_img, "reference_img", on=statistic)
    rois = roi_maker.make_rois(
        statistic,
        within,
        threshold=threshold,
        minimum_voxels=min_voxels,
        trim=white if trim_white_matter else None,
        reference=reference,
    )
    return to_nifti(inflate_labels(rois, inflate, within=within, white_matter=white))
