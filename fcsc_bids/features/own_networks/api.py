"""`make_rois` and `cluster_size_threshold` of the API."""

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from fcsc_bids.features.bold_input import read_bold
from fcsc_bids.features.conversion import (
    RandomState,
    to_image,
    to_labels,
    to_mask,
    to_nifti,
    to_seed,
    value_errors,
)
from fcsc_bids.formats.arguments import Argument
from fcsc_bids.functional import cluster_size, roi_maker
from fcsc_bids.functional.voxel_maps import SMOOTHING


@value_errors()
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
        The share of noise maps that may have a cluster of that size.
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
    if not np.isfinite(threshold):
        raise ValueError("threshold must be finite.")
    if noise_img is not None and fwhm is None:
        noise = read_bold(Argument("noise_img", noise_img), Argument("mask_img", mask_img))
        smoothness = cluster_size.estimate_smoothness(*noise)
    elif noise_img is None and fwhm is not None:
        smoothness = cluster_size.Smoothness.gaussian(SMOOTHING.check(fwhm, "fwhm"))
    else:
        raise ValueError("Give either noise_img, or an fwhm.")
    return cluster_size.simulated_cluster_size(
        to_mask(mask_img, "mask_img"),
        smoothness,
        threshold=threshold,
        alpha=cluster_size.CLUSTER_ALPHA.check(alpha, "alpha"),
        seed=to_seed(random_state),
    )


def make_rois(
    stat_img: SpatialImage,
    *,
    threshold: float,
    mask_img: SpatialImage | None = None,
    min_voxels: int = roi_maker.MINIMUM_VOXELS.default,
    inflate: int = roi_maker.LAYERS.default,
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
    if not np.isfinite(threshold):
        raise ValueError("threshold must be finite.")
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
    _, grown = roi_maker.make_and_grow_rois(
        statistic,
        within,
        threshold=threshold,
        minimum_voxels=roi_maker.MINIMUM_VOXELS.check(min_voxels, "min_voxels"),
        layers=roi_maker.LAYERS.check(inflate, "inflate"),
        white_matter=white,
        trim=trim_white_matter,
        reference=reference,
    )
    return to_nifti(grown)
