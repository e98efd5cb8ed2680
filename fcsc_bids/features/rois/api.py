"""ROI optimisation on tractograms and images."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TypeAlias, get_args

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from fcsc_bids.arrays import Array
from fcsc_bids.bids.roi_models import read_roi_model, write_roi_model
from fcsc_bids.features.conversion import (
    AnyTractogram,
    to_image,
    to_nifti,
    to_streamlines,
    value_errors,
)
from fcsc_bids.geometry.surface import Surface, boundary_surface
from fcsc_bids.networks.roi_optimization import model as roi_model
from fcsc_bids.networks.roi_optimization import summary as roi_summary
from fcsc_bids.networks.roi_optimization.candidates import (
    MINIMUM_STREAMLINES,
    MOVE_RADIUS,
    CandidateSettings,
    Search,
    SurfaceTracts,
)
from fcsc_bids.networks.roi_optimization.patches import roi_labels
from fcsc_bids.tracking.surface_check import surface_mismatch

WhiteMatter: TypeAlias = SpatialImage | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class OptimizedRois:
    """What `optimize_rois` returns.

    Attributes
    ----------
    positions : (subjects, ROIs, 3) array
        In the shared space, in mm. An unsupported ROI is at its start.
    label_imgs : list of Nifti1Image
        Each subject's ROIs in its own space, numbered from 1.
    summary : DataFrame
        A row for each ROI, with the columns of ``roi_summary.tsv``: `p`, `supported` and the rest.
    null_energies : DataFrame
        The energies of searches from unrelated starts, to compare with those of `summary`.
    distinctiveness_img : Nifti1Image
        In the shared space: by how much a bundle is more like itself than like any other.
    outside_check : DataFrame
        As ``outside_check.tsv``: how alike the subjects' bundles are in streamlines that the search
        never saw, at the starts, after the search, and after three control moves.
    """

    positions: Array
    label_imgs: list[nib.Nifti1Image]
    summary: pd.DataFrame
    null_energies: pd.DataFrame
    distinctiveness_img: nib.Nifti1Image
    outside_check: pd.DataFrame
    _model: roi_model.RoiModel | None = field(repr=False)

    def save_model(self, path: str | PathLike[str]) -> None:
        """Write the JSON that `locate_rois` and ``fcsc locate-rois`` read.

        Parameters
        ----------
        path : str or path
        """
        if self._model is None:
            raise ValueError("There is no model: at no ROI do two subjects have fibres.")
        write_roi_model(Path(path), self._model)


def _to_surface(white_matter: WhiteMatter, name: str) -> Surface:
    if not isinstance(white_matter, tuple):
        image = to_image(white_matter, name, 3)
        if not 0.5 < image.data.max() <= 1.001:
            raise ValueError(f"{name} must be a mask or a probability, from 0 to 1.")
        return boundary_surface(image)
    vertices, faces = np.asarray(white_matter[0], dtype=float), np.asarray(white_matter[-1])
    if not (
        vertices.shape[1:] == faces.shape[1:] == (3,)
        and np.isfinite(vertices).all()
        and faces.dtype.kind in "iu"
        and faces.size
        and 0 <= faces.min() <= faces.max() < len(vertices)
    ):
        raise ValueError(f"{name} must hold (n, 3) vertices, and (m, 3) indices into them.")
    return Surface(vertices, faces.astype(np.int64))


def _to_subject(
    tractogram: AnyTractogram,
    white_matter: WhiteMatter,
    affine: ArrayLike | None,
    seed: int,
    whose: str = "",
) -> SurfaceTracts:
    matrix = np.eye(4) if affine is None else np.asarray(affine, dtype=float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.det(matrix) == 0:
        raise ValueError(f"The affine{whose} must be an invertible (4, 4) matrix.")
    surface = _to_surface(white_matter, f"The white matter{whose}")
    lines = to_streamlines(tractogram, f"The tractogram{whose}")
    if evidence := surface_mismatch(lines, surface):
        raise ValueError(
            f"The tractogram{whose} is not in the space of the white matter: {evidence}. Give both "
            "in the same RAS millimetres."
        )
    return SurfaceTracts(surface, lines, matrix, seed)


def optimize_rois(
    tractograms: Sequence[AnyTractogram],
    white_matter: Sequence[WhiteMatter],
    starts: ArrayLike,
    *,
    affines: Sequence[ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    search_radius: float = CandidateSettings.search_radius_mm,
    min_streamlines: int = CandidateSettings.minimum_streamlines,
    search: Search = CandidateSettings.search,
    random_state: int = 0,
) -> OptimizedRois:
    """Move each subject's ROIs along its cortex until their bundles correspond (Zhu et al. 2012).

    An ROI moves only if it is supported: what fibres add to direction-free streamlines must agree
    between the subjects better at the starts than 15 mm away, at a false discovery rate of 1%.

    Parameters
    ----------
    tractograms : sequence of nibabel tractograms
        Of the whole brain, one for each of two or more subjects.
    white_matter : sequence of images, or of (vertices, faces) tuples
        In each tractogram's space: a mask or a probability map, or the grey-white surface itself.
    starts : (ROIs, 3) or (subjects, ROIs, 3) array
        In the shared space, in RAS mm.
    affines : sequence of (4, 4) arrays, optional
        From each subject's RAS mm to the shared space. By default the subjects are already in it.
    names : sequence of str, optional
        Of the ROIs. By default ``roi1``, ``roi2`` and so on.
    search_radius : float
        How far an ROI may move, in mm.
    min_streamlines : int
        A place with fewer is not eligible.
    search : {"vote", "zhu"}
        Whether all nearby bundles vote for each move, or the paper's search over exemplars is used.
    random_state : int
        Seeds the null, the direction-free streamlines and the held-out streamlines.

    Returns
    -------
    OptimizedRois
    """
    count, points = len(tractograms), np.asarray(starts, dtype=float)
    matrices = [None] * count if affines is None else list(affines)
    if count < 2 or not count == len(white_matter) == len(matrices):
        raise ValueError("Give two or more tractograms, with as many of white_matter and affines.")
    if not (
        points.ndim >= 2
        and points.shape[:-2] in ((), (count,))
        and points.shape[-1] == 3
        and points.size
        and np.isfinite(points).all()
    ):
        raise ValueError(f"starts must be finite, with the shape (ROIs, 3) or ({count}, ROIs, 3).")
    rois = points.shape[-2]
    labels = [f"roi{n + 1}" for n in range(rois)] if names is None else list(map(str, names))
    if not len(labels) == len(set(labels)) == rois:
        raise ValueError(f"names must hold {rois} different names.")
    MOVE_RADIUS.check(search_radius, "search_radius")
    MINIMUM_STREAMLINES.check(min_streamlines, "min_streamlines")
    if search not in get_args(Search):
        raise ValueError(f"search must be one of {get_args(Search)}.")
    subjects = [
        _to_subject(tractograms[n], white_matter[n], matrices[n], random_state, f" at index {n}")
        for n in range(count)
    ]
    settings = CandidateSettings(search_radius, minimum_streamlines=min_streamlines, search=search)
    found = roi_summary.optimize_rois(subjects, points, labels, settings, seed=random_state)
    images = [
        to_nifti(roi_labels(tracts, placed.final))
        for tracts, placed in zip(subjects, found.subjects, strict=True)
    ]
    distinctiveness = to_nifti(found.distinctiveness)
    return OptimizedRois(
        found.positions,
        images,
        found.summary,
        found.null_energies,
        distinctiveness,
        found.outside_check,
        found.model,
    )


@value_errors()
def locate_rois(
    model: str | PathLike[str],
    tractogram: AnyTractogram,
    white_matter: WhiteMatter,
    *,
    affine: ArrayLike | None = None,
) -> tuple[pd.DataFrame, nib.Nifti1Image]:
    """Find a group's optimised ROIs in a new subject, from its fibres alone.

    Parameters
    ----------
    model : str or path
        The ``model.json`` of the app or the tool, or from `OptimizedRois.save_model`.
    tractogram : nibabel tractogram
        Of the whole brain, tracked as the model's group was.
    white_matter : image, or (vertices, faces) tuple
        As for `optimize_rois`.
    affine : (4, 4) array, optional
        From the subject's RAS mm to the model's space.

    Returns
    -------
    table : DataFrame
        `roi`; `x`, `y` and `z` in the model's space; `optimized`, false where the ROI stays at the
        model's position; and its trace-map's `mismatch` with the model's, from 0 to 1.
    label_img : Nifti1Image
        In the subject's space, numbered from 1 in the table's order.
    """
    known = read_roi_model(Path(model))
    tracts = _to_subject(tractogram, white_matter, affine, 0)
    rois, mismatches = roi_model.locate_rois(known, tracts)
    table = pd.DataFrame(rois.positions, columns=["x", "y", "z"])
    table.insert(0, "roi", known.names)
    table = table.assign(optimized=rois.moved, mismatch=mismatches)
    return table, to_nifti(roi_labels(tracts, rois.final))
