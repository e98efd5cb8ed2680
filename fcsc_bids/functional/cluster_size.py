"""The size that clusters reach by chance in smooth noise, as AFNI's 3dClustSim finds it."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import fft, ndimage

from fcsc_bids.arrays import Array
from fcsc_bids.errors import DataError
from fcsc_bids.geometry.image import Image
from fcsc_bids.settings import Setting

SIMULATIONS = 2000
CLUSTER_ALPHA = Setting(
    None,
    0.005,
    0.5,
    metavar="P",
    help="keep clusters of a size that simulated noise reaches in this share of maps",
)  # that so many simulations can resolve
MINIMUM_VOLUMES = 5
_VOLUMES_USED = 40
_REACH_MM = 30.0  # of the fitted autocorrelation, and of the margin against wrapping around


@dataclass(frozen=True)
class Smoothness:
    """Spatial autocorrelation as a Gaussian with an exponential tail, which fMRI noise has."""

    gaussian_share: float
    gaussian_mm: float
    tail_mm: float

    @classmethod
    def gaussian(cls, fwhm_mm: float) -> "Smoothness":
        """The autocorrelation of white noise that was blurred by a Gaussian of that width."""
        return cls(1.0, max(np.sqrt(2) * fwhm_mm / 2.355, 1e-3), 1.0)

    def __call__(self, mm: Array) -> Array:
        """The correlation between voxels that lie so far apart."""
        gaussian, tail = np.exp(-0.5 * (mm / self.gaussian_mm) ** 2), np.exp(-mm / self.tail_mm)
        return self.gaussian_share * gaussian + (1 - self.gaussian_share) * tail


def _padded(mask: Image) -> tuple[Array, Array]:
    """The mask's box with a margin, and the mm from its first voxel to each, wrapping around."""
    inside = mask.data[ndimage.find_objects(mask.data.astype(np.int8))[0]]
    margins = np.ceil(_REACH_MM / mask.grid.spacing).astype(int)
    shape = [fft.next_fast_len(int(size), real=True) for size in inside.shape + margins]
    padded = np.pad(inside, [(0, new - old) for new, old in zip(shape, inside.shape, strict=True)])
    axes = (fft.fftfreq(n, 1 / n) * mm for n, mm in zip(shape, mask.grid.spacing, strict=True))
    return padded, np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))


def estimate_smoothness(noise: Array, mask: Image) -> Smoothness:
    """Fit the autocorrelation of (voxels, volumes) residuals, smoothed as the map's data were."""
    if noise.shape[1] < MINIMUM_VOLUMES or not len(noise):
        raise DataError(
            f"has {noise.shape[1]} volumes of noise, in {len(noise)} voxels of the mask",
            f"Give {MINIMUM_VOLUMES} volumes or more that vary within the mask.",
        )
    inside, mm = _padded(mask)
    centre, spread = noise.mean(axis=1), np.maximum(noise.std(axis=1), 1e-30)
    power, volume = np.zeros(()), np.zeros(inside.shape, dtype=np.float32)
    for column in noise.T[:: -(-noise.shape[1] // _VOLUMES_USED)]:
        volume[inside] = (column - centre) / spread
        power = power + np.abs(fft.rfftn(volume)) ** 2
    pairs = fft.irfftn(np.abs(fft.rfftn(inside)) ** 2, inside.shape)
    near = (mm < _REACH_MM) & (pairs > 0.5)
    products = fft.irfftn(power, inside.shape)[near] / pairs[near]
    # Far offsets are many, so each is weighted down to give every distance the same say.
    weights = 1 / np.maximum(mm[near], mask.grid.spacing.min())
    fit = scipy.optimize.least_squares(
        lambda p: (Smoothness(*p)(mm[near]) - products / products[0]) * weights,
        [0.5, 3.0, 8.0],
        bounds=([0, 0.1, 0.1], [1, 100, 100]),
    )
    return Smoothness(*map(float, fit.x))


def simulated_cluster_size(
    mask: Image, smoothness: Smoothness, *, threshold: float, alpha: float, seed: int = 0
) -> int:
    """The least size in voxels that clusters over z = `threshold` reach in `alpha` of noise maps.

    Clusters are joined by their faces and lie within `mask`. The noise has an SD of 1.
    """
    inside, mm = _padded(mask)
    power = np.maximum(fft.fftn(smoothness(mm)).real, 0)
    amplitude = np.sqrt(power / power.sum()).astype(np.float32)
    box = ndimage.find_objects(inside.astype(np.int8))[0]
    random, largest = np.random.default_rng([seed, 51]), []
    for _ in range(SIMULATIONS // 4):  # the real and imaginary parts, each with both signs
        white = random.standard_normal((*inside.shape, 2), dtype=np.float32).view(np.complex64)
        field = fft.fftn(amplitude * white[..., 0])[box]
        for z in (field.real, -field.real, field.imag, -field.imag):
            above = (z > threshold) & inside[box]
            largest.append(np.bincount(ndimage.label(above)[0][above], minlength=1).max())
    return 1 + int(np.quantile(largest, 1 - alpha, method="higher"))
