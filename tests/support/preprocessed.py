"""fMRIPrep and QSIPrep trees: real listings, filled with simulated subjects by ITK.

A listed file that is not filled holds junk, so using the wrong one fails.
"""

import json
import re
import shutil

import numpy as np
import SimpleITK as itk

from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.features.preprocessing.dwi_step import PreprocessedDwi
from fcsc_bids.features.preprocessing.t1w_step import PreprocessedT1w
from fcsc_bids.formats.images import read_image, read_mask
from fcsc_bids.geometry.image import Grid, apply_affine, grid_around
from fcsc_bids.geometry.transforms import RAS_TO_LPS, fit_affine, rigid
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.resources.templates import TEMPLATE, template_grid
from tests.support.phantoms import save

_FLIP = np.array([-1.0, -1.0, 1.0])
_TO_ACPC = rigid(np.array([6, -9, 14, 0.3, -0.1, 0.15]), np.zeros(3))
_TO_NATIVE = rigid(np.array([-4, 7, 3, -0.12, 0.05, 0.1]), np.zeros(3))
_BOLD = [
    ("fmriprep-21.0.1_ds000001", "01", "T1w"),
    ("ds000001-fmriprep", "10", TEMPLATE),
    ("fmriprep-21.0.1_ds000001", "01", "native"),
]
_DWI = [("qsiprep-1.0.0_forrest_gump", "01"), ("qsiprep-0.22.0_dsdti_nofmap", "PNC")]


def _placed(image, grid):
    image.SetSpacing(grid.spacing.tolist())
    image.SetOrigin((grid.affine[:3, 3] * _FLIP).tolist())
    image.SetDirection((_FLIP[:, None] * grid.axes).ravel().tolist())
    return image


def itk_affine(matrix):
    """With a centre of rotation, as ANTs writes them."""
    in_lps, centre = RAS_TO_LPS @ matrix @ RAS_TO_LPS, np.array([3.0, 20.0, 10.0])
    shift = apply_affine(in_lps, centre) - centre
    return itk.AffineTransform(in_lps[:3, :3].ravel().tolist(), shift.tolist(), centre.tolist())


def _composite(mapping, grid):
    """An affine and a displacement field that together map the points of `grid`."""
    points = grid.points()
    linear = fit_affine(points, mapping(points))
    shifts = (apply_affine(np.linalg.inv(linear), mapping(points)) - points) * _FLIP
    field = itk.GetImageFromArray(shifts.reshape(*grid.shape, 3).transpose(2, 1, 0, 3), True)
    warp = itk.DisplacementFieldTransform(_placed(field, grid))
    return itk.CompositeTransform([itk_affine(linear), warp])


def _write_resampled(path, image, grid, transform):
    """As antsApplyTransforms would, with the file that is named from `image` to `grid`."""
    target = _placed(itk.Image(list(grid.shape), itk.sitkFloat32), grid)
    field = itk.TransformToDisplacementFieldFilter()
    field.SetReferenceImage(target)
    dense, volumes = itk.DisplacementFieldTransform(field.Execute(transform)), []
    for volume in image.data.reshape(*image.grid.shape, -1).astype(np.float32).T:
        source = _placed(itk.GetImageFromArray(volume), image.grid)
        volumes.append(itk.GetArrayFromImage(itk.Resample(source, target, dense)))
    data = np.squeeze(np.array(volumes).T)
    save(path, data > 0.5 if image.data.dtype == bool else data, grid.affine)


def _lay_out(listing, label, subject, root):
    """One subject's files, of the first run only."""
    for line in listing.read_text().split():
        found = re.search(rf"sub-{label}/.*\..*", line)
        if found and not re.search("run-[23]|figures|sourcedata", line):
            name = re.sub(r"task-[a-z]+_run-1", "task-rest", found[0])
            path = root / name.replace(f"sub-{label}", subject)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("{}" if path.suffix == ".json" else "junk")
    return root / subject


def _shortest(folder, pattern):
    """Of several spaces, the tool's own has the shortest name."""
    return min(folder.glob(f"**/{pattern}"), key=lambda path: len(path.name))


def _fill_anatomy(folder, anat, move, grid):
    """`move` takes points of our T1w to the tool's space."""
    back, warps = np.linalg.inv(move), anat.normalization()
    images = {"desc-preproc_T1w": read_image(anat.anatomical)}
    images["desc-brain_mask"] = read_mask(anat.anatomical_mask)
    if list(folder.glob("anat/*probseg*")):
        for name in ("CSF", "GM", "WM"):
            images[f"label-{name}_probseg"] = read_image(
                getattr(anat, f"{name.lower()}_probability")
            )
    for ending, image in images.items():
        _write_resampled(
            _shortest(folder / "anat", f"*{ending}.nii.gz"), image, grid, itk_affine(back)
        )
    forward = _composite(
        lambda p: apply_affine(move, warps.template_to_subject(p)), template_grid(3.0)
    )
    inverse = _composite(
        lambda p: warps.subject_to_template(apply_affine(back, p)), grid_around(grid.corners(), 3.0)
    )
    itk.WriteTransform(forward, str(_shortest(folder, f"*_to-{TEMPLATE}_*.h5")))
    itk.WriteTransform(inverse, str(_shortest(folder, f"*_from-{TEMPLATE}_*.h5")))
    return forward


def _fill_fmriprep(folder, records, space):
    (anat,), (bold,) = records.of(PreprocessedT1w), records.of(PreprocessedBold, task="rest")
    series, mask = read_image(bold.bold), read_mask(bold.mask)
    transform = _fill_anatomy(folder, anat, np.eye(4), read_mask(anat.anatomical_mask).grid)
    stem, grid = f"{folder}/func/{folder.name}_task-rest", template_grid(3.5)
    if space == "T1w":
        transform, grid = itk_affine(np.eye(4)), mask.grid
    if space == "native":  # under the names that came with release 23.2
        for path in (*folder.glob("func/*space-T1w*"), *folder.glob("func/*scanner*")):
            path.unlink()
        name = f"{stem}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
        itk.WriteTransform(itk_affine(_TO_NATIVE), name)
        transform = itk_affine(np.linalg.inv(_TO_NATIVE))
        grid = Grid(mask.grid.shape, _TO_NATIVE @ mask.affine)
    own = {"T1w": "_space-T1w", TEMPLATE: f"_space-{TEMPLATE}_res-2", "native": ""}[space]
    path = folder / f"{stem}{own}_desc-preproc_bold.nii.gz"
    _write_resampled(path, series, grid, transform)
    _write_resampled(
        path.with_name(path.name.replace("preproc_bold", "brain_mask")), mask, grid, transform
    )
    path.with_suffix("").with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2.0}))
    shutil.copy(bold.confounds, _shortest(folder, "*desc-confounds_*.tsv"))


def _lps_grid(mask, spacing):
    upright = grid_around(apply_affine(_TO_ACPC, mask.support()), spacing, margin=18.0)
    flip = np.diag([*_FLIP, 1.0])
    flip[:2, 3] = np.array(upright.shape[:2]) - 1
    return Grid(upright.shape, upright.affine @ flip)


def _fill_qsiprep(folder, records, *, with_b_file):
    (anat,), (dwi,) = records.of(PreprocessedT1w), records.of(PreprocessedDwi)
    series, gradients, mask = dwi.read_series()
    _fill_anatomy(folder, anat, _TO_ACPC, _lps_grid(mask, 2.0))
    path = _shortest(folder, "*desc-preproc_dwi.nii.gz")
    transform = itk_affine(np.linalg.inv(_TO_ACPC))
    _write_resampled(path, series, _lps_grid(mask, 2.5), transform)
    _write_resampled(
        _shortest(path.parent, "*brain_mask.nii.gz"), mask, _lps_grid(mask, 2.5), transform
    )
    world, table = gradients.directions @ _TO_ACPC[:3, :3].T, path.with_suffix("")
    np.savetxt(table.with_suffix(".bval"), [gradients.bvalues])
    np.savetxt(table.with_suffix(".bvec"), (world * _FLIP).T)  # along the voxel axes, against BIDS
    np.savetxt(table.with_suffix(".b"), np.c_[world, gradients.bvalues])
    if not with_b_file:
        table.with_suffix(".b").unlink()


def write_tool_outputs(layouts, derivatives, root):
    """`root / fmriprep` and `root / qsiprep`; the subjects take the releases' layouts in turn."""
    for number, subject in enumerate(
        sorted(path.parent.name for path in derivatives.glob("sub-*/log"))
    ):
        records = Results(derivatives, subject)
        name, label, space = _BOLD[number % 3]
        folder = _lay_out(layouts / f"{name}.files.txt", label, subject, root / "fmriprep")
        _fill_fmriprep(folder, records, space)
        name, label = _DWI[number % 2]
        folder = _lay_out(layouts / f"{name}.files.txt", label, subject, root / "qsiprep")
        _fill_qsiprep(folder, records, with_b_file=number % 2 == 0)
