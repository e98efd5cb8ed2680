"""Imported series land where they belong. The template is the head, in a new pose each session."""

import numpy as np
import pandas as pd
import pytest
import SimpleITK as itk

from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.features.preprocessing.imported_steps import import_dwi
from fcsc_bids.features.preprocessing.t1w_step import PreprocessedT1w
from fcsc_bids.formats.images import read_image, read_mask, read_masked
from fcsc_bids.functional.denoising import STRATEGIES
from fcsc_bids.geometry.transforms import rigid
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.resources.templates import (
    TEMPLATE,
    TISSUES,
    template_brain,
    template_mask,
    template_tissues,
)
from tests.support.commands import call_app
from tests.support.datasets import describe
from tests.support.phantoms import degrees_between, save, scheme
from tests.support.plans import Planned, place, put_json
from tests.support.preprocessed import itk_affine

pytestmark = [pytest.mark.slow, pytest.mark.long]
POSES = {
    "1": np.eye(4),
    "2": rigid(np.array([4, -3, 5, 0.08, 0, -0.05]), np.zeros(3)),
    "3": rigid(np.array([-6, 5, 2, -0.1, 0.05, 0.15]), np.zeros(3)),
}
VOLUMES = 8


def _put_anatomy(root, session):
    pose, tissues = POSES[session], template_tissues(2.0)
    images = {"desc-preproc_T1w": template_brain(2.0), "desc-brain_mask": template_mask(2.0)}
    images |= {f"label-{name}_probseg": tissues.volume(n) for n, name in enumerate(TISSUES)}
    for name, image in images.items():
        path = save(root / place(f"ses-{session}_{name}", "anat"), image.data, pose @ image.affine)
    for ends, points in ((f"T1w_to-{TEMPLATE}", pose), (f"{TEMPLATE}_to-T1w", np.linalg.inv(pose))):
        name = f"sub-01_ses-{session}_from-{ends}_mode-image_xfm.h5"
        itk.WriteTransform(itk.CompositeTransform([itk_affine(points)]), str(path.with_name(name)))


def _epi():
    tissues = template_tissues(3.0)
    return tissues.like(tissues.data @ [1500.0, 1000.0, 700.0])


def _put_bold(root, session):
    """Its last three volumes, over the one before them, give each voxel's place in the template."""
    epi, name = _epi(), f"ses-{session}_task-rest"
    data = np.repeat(epi.data[..., None], VOLUMES, axis=3)
    data[..., -3:] *= 1 + epi.grid.points().reshape(*epi.grid.shape, 3) / 1000
    path = root / place(f"{name}_space-T1w_desc-preproc_bold")
    save(path, data, POSES[session] @ epi.affine, RepetitionTime=2, StartTime=0.5)
    confounds = pd.DataFrame(
        0.1, range(VOLUMES), ["framewise_displacement", *STRATEGIES["default"][1]]
    )
    confounds.to_csv(
        path.with_name(f"sub-01_{name}_desc-confounds_timeseries.tsv"), sep="\t", index=False
    )


def _misplacement_mm(run):
    mask = read_mask(run.mask)
    values = read_masked(run.bold, mask)
    stated = 1000 * (values[:, -3:] / values[:, [-4]] - 1)
    found = run.anatomy.normalization().subject_to_template(mask.support())
    return np.median(np.linalg.norm(found - stated, axis=1))


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """Sessions 1 and 2 have an anatomy each, and session 3 has none."""
    folder = tmp_path_factory.mktemp("imports")
    (describe(folder / "raw") / "sub-01").mkdir()
    for session in POSES:
        _put_bold(folder / "fmriprep", session)
        if session != "3":
            _put_anatomy(folder / "fmriprep", session)

    def run(*flags):
        tool = f"participant --nprocs 1 --no-reports -d fmriprep={folder / 'fmriprep'}"
        assert call_app(folder / "raw", folder / "out", tool, "--dummy-scans 2", *flags) == 0
        return Results(folder / "out", "sub-01")

    return folder, run


def test_each_session_lies_on_its_own_anatomy(imported):
    _, run = imported
    runs = {bold.entities["ses"]: bold for bold in run().of(PreprocessedBold)}
    assert {name: bold.t1w.entities["ses"] for name, bold in runs.items()} == {
        "1": "1",
        "2": "2",
        "3": "1",
    }
    assert [_misplacement_mm(runs[name]) for name in "12"] == pytest.approx([0, 0], abs=0.2)
    assert _misplacement_mm(runs["3"]) < 1
    assert {(bold.non_steady, bold.start_time) for bold in runs.values()} == {(2, 0.5)}
    assert len(run("--session-label 2").of(PreprocessedBold)) == 3


def test_a_filter_puts_every_session_on_one_anatomy(imported):
    folder, run = imported
    put_json(folder / "filter.json", t1w={"session": "2"})
    subject = run("--bids-filter-file", folder / "filter.json")
    assert [t1w.entities["ses"] for t1w in subject.of(PreprocessedT1w)] == ["2"]
    assert [_misplacement_mm(bold) < 1 for bold in subject.of(PreprocessedBold)] == [True] * 3


def test_qsiprep_without_an_anatomy_is_registered_and_its_gradients_turned(imported, tmp_path):
    folder, run = imported
    t1w = run("--session-label 1").of(PreprocessedT1w, ses="1")[0]
    epi, gradients, pose = _epi(), scheme(12), POSES["3"]
    data = epi.data[..., None] * np.exp(-0.0008 * gradients.bvalues)
    path = save(tmp_path / place("space-ACPC_desc-preproc_dwi"), data, pose @ epi.affine)
    table = np.c_[gradients.directions @ pose[:3, :3].T, np.maximum(gradients.bvalues, 60)]
    np.savetxt(path.with_suffix("").with_suffix(".b"), table)
    (series,) = Planned(folder / "raw", derivatives={"qsiprep": tmp_path}).plan.dwi
    with Runner(folder / "out", "sub-01", 1).locked() as runner:
        dwi = runner.run(import_dwi, series.entities | {"space": "T1w"}, series, t1w, 50.0)
    found, weighted = dwi.read_series()[1], ~gradients.is_b0
    assert np.array_equal(found.is_b0, gradients.is_b0)
    assert degrees_between(found.directions[weighted], gradients.directions[weighted]).max() < 1
    centres = [
        np.average(image.grid.points(), axis=0, weights=image.data.ravel())
        for image in (read_image(dwi.reference), epi)
    ]
    assert np.linalg.norm(centres[1] - centres[0]) < 1
