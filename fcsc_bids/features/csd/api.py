"""`fit_fod` of the API."""

import nibabel as nib
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.diffusion import fod
from fcsc_bids.diffusion.gradients import B0
from fcsc_bids.features.conversion import to_nifti, value_errors
from fcsc_bids.features.dwi_input import DwiInput


@value_errors()
def fit_fod(
    dwi_img: SpatialImage,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    mask_img: SpatialImage,
    *,
    b0_threshold: float = B0.default,
    n_jobs: int = 1,
) -> tuple[nib.Nifti1Image, str]:
    """Fit the fibre orientation density, by the best method that the gradient table allows.

    Parameters
    ----------
    dwi_img, bvals, bvecs, mask_img, b0_threshold, n_jobs
        As for `fit_tensor`.

    Returns
    -------
    fod_img : Nifti1Image
        Even spherical harmonics in MRtrix3's basis.
    model : {"msmt-csd", "csd", "tensor"}
        From several b-values, from one, or from under 15 directions.
    """
    given = DwiInput.from_arguments(dwi_img, bvals, bvecs, mask_img, b0_threshold)
    fit = fod.fit_fod(*given.read(), bvec=given.bvec, threads=n_jobs)
    return to_nifti(fit.fod), fit.model
