"""`fit_tensor` of the API."""

from dataclasses import dataclass

import nibabel as nib
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.diffusion.gradients import B0
from fcsc_bids.diffusion.tensor_model import model_tensor
from fcsc_bids.diffusion.uncertainty import RESAMPLES_OR_NONE
from fcsc_bids.features.conversion import to_nifti, to_seed, value_errors
from fcsc_bids.features.dwi_input import DwiInput
from fcsc_bids.formats.arguments import Argument


@dataclass(frozen=True)
class TensorImages:
    """The maps of a tensor fit.

    Attributes
    ----------
    fa, md, rd, ad : Nifti1Image
        Fractional anisotropy, and mean, radial and axial diffusivity in mm2/s.
    e1, e2 : Nifti1Image
        The first two eigenvectors, in world RAS.
    uncertainty : Nifti1Image or None
        The jackknife's SD of e1 towards e2 and towards e3, in radians, and of FA.
    """

    fa: nib.Nifti1Image
    md: nib.Nifti1Image
    rd: nib.Nifti1Image
    ad: nib.Nifti1Image
    e1: nib.Nifti1Image
    e2: nib.Nifti1Image
    uncertainty: nib.Nifti1Image | None = None


@value_errors()
def fit_tensor(
    dwi_img: SpatialImage,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    mask_img: SpatialImage,
    *,
    jackknife: int = RESAMPLES_OR_NONE.default,
    noise_img: SpatialImage | None = None,
    b0_threshold: float = B0.default,
    random_state: int = 0,
    n_jobs: int = 1,
) -> TensorImages:
    """Fit the diffusion tensor, with its jackknife uncertainty (Taylor and Saad 2013).

    Parameters
    ----------
    dwi_img : nibabel image
        The 4D series. Shells over b=1500 are left out if the others determine the tensor well.
    bvals : array_like of shape (volumes,)
        In s/mm2.
    bvecs : array_like of shape (3, volumes) or (volumes, 3)
        As in the image's BIDS (FSL) bvec file. A warning says if its rows look flipped or swapped.
    mask_img : nibabel image
        The voxels to fit, on the series' grid.
    jackknife : int
        Resamples of 70% of the directions; 0 leaves the uncertainty out.
    noise_img : nibabel image, optional
        For a denoised series, the SD of the noise that was removed. Without it, the uncertainty
        of such a series is several times too small.
    b0_threshold : float
        Volumes up to this b-value count as b=0.
    random_state, n_jobs : int
        The seed, and the number of threads, on which the result does not depend.

    Returns
    -------
    TensorImages
    """
    given = DwiInput.from_arguments(dwi_img, bvals, bvecs, mask_img, b0_threshold)
    series, gradients, mask = given.read()
    model = model_tensor(
        series,
        gradients,
        mask,
        noise=given.read_noise(Argument.optional("noise_img", noise_img), mask.grid),
        resamples=RESAMPLES_OR_NONE.check(jackknife, "jackknife"),
        seed=to_seed(random_state),
        bvec=given.bvec,
        threads=n_jobs,
    )
    maps = {name: to_nifti(image) for name, image in model.maps.items() if name != "bias"}
    return TensorImages(**maps)
