"""Local models, tractography and structural connectomes, on nibabel images and tractograms.

All vectors and streamlines are in world RAS millimetres. Only `bvecs` are as in a BIDS file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.spatialimages import SpatialImage
from nibabel.streamlines import Tractogram
from numpy.typing import ArrayLike

from fcsc_bids.api.conversion import (
    AnyTractogram,
    to_image,
    to_labels,
    to_mask,
    to_nifti,
    to_streamlines,
    to_tractogram,
)
from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.diffusion import fod, tensor, uncertainty
from fcsc_bids.diffusion.gradients import B0_THRESHOLD, Gradients, bvec_to_world
from fcsc_bids.formats.region_tables import MAXIMUM_REGIONS, number_by_row
from fcsc_bids.geometry.image import Image
from fcsc_bids.tracking import endpoints, factid, weighted
from fcsc_bids.tracking.connectome import Targets, connectomes
from fcsc_bids.tracking.paths import Tracking
from fcsc_bids.tracking.shuffling import random_order
from fcsc_bids.tracking.space_check import space_mismatch
from fcsc_bids.tracking.streamlines import collect_streamlines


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
    uncertainty: nib.Nifti1Image | None


def _to_gradients(bvals: ArrayLike, bvecs: ArrayLike, series: Image) -> Gradients:
    volumes = series.data.shape[3]
    bvalues = np.asarray(bvals, dtype=float).ravel()
    vectors = np.nan_to_num(np.asarray(bvecs, dtype=float))
    vectors = vectors.T if vectors.shape == (3, volumes) else vectors
    if len(bvalues) != volumes or vectors.shape != (volumes, 3):
        raise ValueError(f"bvals and bvecs must have a value and a vector for {volumes} volumes.")
    if not 0 <= bvalues.min() <= B0_THRESHOLD < bvalues.max() <= 50_000:
        raise ValueError("bvals must be in s/mm2, with b=0 volumes (up to 50) and weighted ones.")
    used, lengths = bvalues > B0_THRESHOLD, np.linalg.norm(vectors, axis=1, keepdims=True)
    if np.abs(lengths[used] - 1).max() > 0.05:
        raise ValueError("bvecs must have a unit vector for each weighted volume.")
    directions = np.zeros((volumes, 3))
    directions[used] = vectors[used] / lengths[used] @ bvec_to_world(series.grid).T
    return Gradients(bvalues, directions)


def _to_regions(labels_img: SpatialImage, on: Image | None = None) -> tuple[Image, Array]:
    """The labels numbered from 1, and the numbers that they had."""
    labels = to_labels(labels_img, "labels_img", on=on)
    numbers = np.unique(labels.data[labels.data > 0])
    if not 1 <= len(numbers) <= MAXIMUM_REGIONS or numbers[-1] > 2**24:
        raise ValueError(f"labels_img must have 1 to {MAXIMUM_REGIONS} labels, none over 2^24.")
    return number_by_row(labels, numbers), numbers


def _to_map(img: SpatialImage, name: str, on: Image | None = None) -> Image:
    """As `to_image`, but what is not finite is NaN, which the means pass over."""
    if name in ("count", "endpoints", "length", "voxels", "weight") or name.endswith("_sd"):
        raise ValueError(f"A map cannot be named '{name}', since a matrix is.")
    if not isinstance(img, SpatialImage):
        raise ValueError(f"maps['{name}'] must be a nibabel image.")
    finite = np.isfinite(data := np.asarray(img.dataobj, dtype=np.float32))
    filled = nib.Nifti1Image(np.where(finite, data, 0), img.affine)
    image = to_image(filled, f"maps['{name}']", 3, on=on)
    image.data[~finite.reshape(image.data.shape)] = np.nan
    return image


def _labelled(matrices: Mapping[str, Matrix], numbers: Array) -> dict[str, pd.DataFrame]:
    return {name: pd.DataFrame(m, index=numbers, columns=numbers) for name, m in matrices.items()}


def fit_tensor(
    dwi_img: SpatialImage,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    mask_img: SpatialImage,
    *,
    jackknife: int = 200,
    noise_img: SpatialImage | None = None,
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
        As in the image's BIDS (FSL) bvec file.
    mask_img : nibabel image
        The voxels to fit, on the series' grid.
    jackknife : int
        Resamples of 70% of the directions; 0 leaves the uncertainty out.
    noise_img : nibabel image, optional
        For a denoised series, the SD of the noise that was removed. Without it, the uncertainty
        of such a series is several times too small.
    random_state, n_jobs : int
        The seed, and the number of threads, on which the result does not depend.

    Returns
    -------
    TensorImages
    """
    series = to_image(dwi_img, "dwi_img", 4)
    mask = to_mask(mask_img, "mask_img", on=series)
    noise = None if noise_img is None else to_image(noise_img, "noise_img", 3, on=series)
    if jackknife < 0 or jackknife == 1:
        raise ValueError("jackknife must be 0, or 2 or more.")
    series, gradients = tensor.tensor_part(series, _to_gradients(bvals, bvecs, series))
    fit, spread = tensor.fit_tensor(series, gradients, mask, threads=n_jobs), None
    if jackknife:
        found = uncertainty.jackknife(
            series,
            gradients,
            fit,
            noise=noise,
            resamples=jackknife,
            seed=random_state,
            threads=n_jobs,
        )
        spread = to_nifti(found.sd)
    return TensorImages(**{n: to_nifti(m) for n, m in fit.maps().items()}, uncertainty=spread)


def fit_fod(
    dwi_img: SpatialImage,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    mask_img: SpatialImage,
    *,
    n_jobs: int = 1,
) -> tuple[nib.Nifti1Image, str]:
    """Fit the fibre orientation density, by the best method that the gradient table allows.

    Parameters
    ----------
    dwi_img, bvals, bvecs, mask_img, n_jobs
        As for `fit_tensor`.

    Returns
    -------
    fod_img : Nifti1Image
        Even spherical harmonics in MRtrix3's basis.
    model : {"msmt-csd", "csd", "tensor"}
        From several b-values, from one, or from under 15 directions.
    """
    series = to_image(dwi_img, "dwi_img", 4)
    mask = to_mask(mask_img, "mask_img", on=series)
    fit, model = fod.fit_fod(series, _to_gradients(bvals, bvecs, series), mask, threads=n_jobs)
    return to_nifti(fit.fod), model


def _factid_inputs(
    tensors: TensorImages, min_fa: float, max_angle: float, min_length: float
) -> tuple[dict[str, Image], factid.TrackingSettings]:
    if not (0 <= min_fa <= 1 and 1 <= max_angle <= 90 and min_length >= 0):
        raise ValueError("min_fa must be 0 to 1, max_angle 1 to 90, and min_length 0 or more.")
    maps = {name: to_image(img, name) for name, img in vars(tensors).items() if img is not None}
    if not (maps["fa"].data > min_fa).any():
        raise ValueError(f"No voxel has an FA over min_fa, {min_fa:g}.")
    return maps, factid.TrackingSettings(min_fa, max_angle, min_length)


def _deterministic(maps: dict[str, Image], settings: factid.TrackingSettings) -> Tracking:
    white = maps["fa"].like(maps["fa"].data > settings.minimum_fa)
    return factid.deterministic(maps["e1"], white, settings)


def track_factid(
    tensors: TensorImages,
    *,
    min_fa: float = 0.2,
    max_angle: float = 60.0,
    min_length: float = 20.0,
    n_jobs: int = 1,
) -> Tractogram:
    """Track the whole brain by deterministic FACTID, from eight seeds a voxel.

    Parameters
    ----------
    tensors : TensorImages
        From `fit_tensor`.
    min_fa, max_angle : float
        Streamlines stop under this FA, and at a turn of more degrees than this.
    min_length : float
        Shorter streamlines are dropped, in mm.
    n_jobs : int
        Threads.

    Returns
    -------
    nibabel.streamlines.Tractogram
    """
    tracking = _deterministic(*_factid_inputs(tensors, min_fa, max_angle, min_length))
    streamlines = collect_streamlines(tracking, threads=n_jobs)
    return to_tractogram(streamlines.subset(random_order(len(streamlines))))


def factid_connectome(
    tensors: TensorImages,
    labels_img: SpatialImage,
    *,
    mode: Literal["det", "prob"] = "det",
    maps: Mapping[str, SpatialImage] | None = None,
    iterations: int = 100,
    min_fraction: float = 0.05,
    min_fa: float = 0.2,
    max_angle: float = 60.0,
    min_length: float = 20.0,
    random_state: int = 0,
    n_jobs: int = 1,
) -> dict[str, pd.DataFrame]:
    """Count the FACTID streamlines that pass through each pair of regions, as `fcsc track` does.

    Parameters
    ----------
    tensors : TensorImages
        From `fit_tensor`; with its uncertainty, for the probabilistic mode.
    labels_img : nibabel image
        Regions that reach into white matter, on the tensor's grid.
    mode : {"det", "prob"}
        Deterministic or probabilistic.
    maps : dict of nibabel images, optional
        More maps to average over each tract's voxels, on the tensor's grid. NaN is passed over.
    iterations : int
        Probabilistic rounds, of five seeds a voxel.
    min_fraction : float
        Probabilistic: a voxel belongs to a tract if more of its streamlines cross it than this
        share of a voxel's seeds.
    min_fa, max_angle, min_length, random_state, n_jobs
        As for `track_factid` and `fit_tensor`.

    Returns
    -------
    dict of DataFrame
        `count`, `voxels`, and the mean and `_sd` of `length`, `fa`, `md`, `rd`, `ad` and each map.
        Rows and columns are the label numbers.
    """
    images, settings = _factid_inputs(tensors, min_fa, max_angle, min_length)
    labels, numbers = _to_regions(labels_img, images["fa"])
    scalars = {name: images[name] for name in ("fa", "md", "rd", "ad")}
    scalars |= {name: _to_map(img, name, labels) for name, img in (maps or {}).items()}
    if mode == "det":
        tracking, min_fraction = _deterministic(images, settings), 0
    elif mode == "prob" and "uncertainty" in images and iterations > 0:
        settings = replace(settings, iterations=iterations)
        tracking = factid.probabilistic(images, images["uncertainty"], settings, seed=random_state)
    else:
        raise ValueError('mode must be "det"; or "prob", with iterations and an uncertainty.')
    targets = [Targets(labels, len(numbers))]
    (found,) = connectomes(
        tracking, targets, scalars, minimum_fraction=min_fraction, threads=n_jobs
    )
    return _labelled(found.matrices, numbers)


def track_weighted(
    fod_img: SpatialImage,
    *,
    csf_img: SpatialImage,
    gm_img: SpatialImage,
    wm_img: SpatialImage,
    nuclei_img: SpatialImage | None = None,
    n_streamlines: int = 100_000,
    multi_tissue: bool = False,
    random_state: int = 0,
    n_jobs: int = 1,
) -> Tractogram:
    """Track probabilistically with anatomical constraints (ACT), and weight by SIFT2.

    Parameters
    ----------
    fod_img : nibabel image
        From `fit_fod`, or from MRtrix3's dwi2fod.
    csf_img, gm_img, wm_img : nibabel image
        Tissue probabilities, on any one grid in the FOD's space.
    nuclei_img : nibabel image, optional
        A mask of the deep nuclei, which streamlines may run into. In other grey matter they end.
    n_streamlines : int
        A million take about 1 GB.
    multi_tissue : bool
        Whether grey matter's signal was kept out of the FOD, as it is by "msmt-csd".
    random_state, n_jobs : int
        As for `fit_tensor`.

    Returns
    -------
    nibabel.streamlines.Tractogram
        With each streamline's cross-section, in mm2, as ``data_per_streamline["weight"]``.
    """
    if not weighted.FEWEST_STREAMLINES <= n_streamlines <= weighted.MOST_STREAMLINES:
        span = f"{weighted.FEWEST_STREAMLINES:,} to {weighted.MOST_STREAMLINES:,}"
        raise ValueError(f"n_streamlines must be from {span}.")
    white = to_image(wm_img, "wm_img", 3)
    fluid, grey = to_image(csf_img, "csf_img", 3, on=white), to_image(gm_img, "gm_img", 3, on=white)
    shares = np.stack([fluid.data, grey.data, white.data], axis=3)
    if shares.min() < -0.1 or shares.max() > 1.1:
        raise ValueError("csf_img, gm_img and wm_img must hold probabilities, from 0 to 1.")
    found = weighted.weighted_tractogram(
        to_image(fod_img, "fod_img", 4),
        white.like(shares),
        streamlines=n_streamlines,
        multi_tissue=multi_tissue,
        nuclei=None if nuclei_img is None else to_mask(nuclei_img, "nuclei_img"),
        seed=random_state,
        threads=n_jobs,
    )
    tractogram = to_tractogram(found.streamlines(threads=n_jobs))
    tractogram.data_per_streamline["weight"] = found.weighting.weights[:, None]
    return tractogram


def endpoint_connectome(
    tractogram: AnyTractogram,
    labels_img: SpatialImage,
    *,
    weights: ArrayLike | None = None,
    maps: Mapping[str, SpatialImage] | None = None,
    radius: float = endpoints.SEARCH_RADIUS_MM,
    check_space: bool = True,
) -> dict[str, pd.DataFrame]:
    """Assign streamlines to the regions at their two ends, as `fcsc connectome` does.

    Parameters
    ----------
    tractogram : nibabel Tractogram or TractogramFile
    labels_img : nibabel image
        On any grid in the tractogram's space.
    weights : array_like of shape (streamlines,), optional
        By default the tractogram's ``data_per_streamline["weight"]``, if it has that.
    maps : dict of nibabel images, optional
        To average along the streamlines, on any grid. NaN is passed over.
    radius : float
        How far from a streamline's end a label is sought, in mm; up to 10.
    check_space : bool
        Raise `ValueError` if the streamlines and the labels seem to be in different spaces.

    Returns
    -------
    dict of DataFrame
        `endpoints`, the count; with weights, their sum `weight`; and the weighted mean of `length`
        and of each map, which is NaN where no streamline joins a pair. Rows and columns are the
        label numbers.
    """
    lines, (labels, numbers) = to_streamlines(tractogram, "tractogram"), _to_regions(labels_img)
    if not (len(lines) and np.isfinite(lines.points).all() and 0 <= radius <= 10):
        raise ValueError("tractogram must hold finite streamlines, and radius be from 0 to 10.")
    if weights is None:
        held = tractogram if isinstance(tractogram, Tractogram) else tractogram.tractogram
        weights = dict(held.data_per_streamline).get("weight")
    summarize = endpoints.Summarizer({n: _to_map(img, n) for n, img in (maps or {}).items()})
    summary = summarize(lines.subset(usable := lines.sizes > 1))
    if weights is not None:
        values = np.asarray(weights, dtype=float).ravel()
        if len(values) != len(lines) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"weights must be {len(lines)} numbers of 0 or more.")
        summary = replace(summary, weights=values[usable])
    assigned = endpoints.assign_ends(summary.ends, labels, radius_mm=radius)
    if check_space and (evidence := space_mismatch(summary.ends, assigned, labels)):
        raise ValueError(f"tractogram is not in the space of labels_img: {evidence}.")
    return _labelled(endpoints.endpoint_matrices(summary, assigned, len(numbers)), numbers)
