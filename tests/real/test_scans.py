"""The app on the real scans, with default settings."""

import resource
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest

from fcsc_bids.features.own_networks.steps import Components
from fcsc_bids.features.tensor.step import TensorMaps
from fcsc_bids.formats.images import read_image
from fcsc_bids.geometry.image import dice
from fcsc_bids.geometry.resampling import resample_within, sample
from fcsc_bids.networks.roi_optimization.starts import group_peaks
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.participant.task import TaskContrast
from fcsc_bids.resources.atlases import yeo_networks
from fcsc_bids.resources.templates import template_mask
from tests.support.browser import opened
from tests.support.commands import (
    load_json,
    matrix,
    one,
    record,
    run_app,
    steps_run,
    table,
    validator_errors,
    voxels,
)

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_philips_connectomes_look_like_a_brain(processed, record_property):
    out, _ = processed("philips-3mod")
    regions = table(one(out, "tpl-*/anat/*Tian_dseg.tsv"))
    network, side = (regions[name].to_numpy(dtype=str) for name in ("network", "hemisphere"))
    fc = matrix(
        out
        / "sub-01/func/sub-01_task-rest_atlas-Schaefer200Tian_stat-pearsoncorrelation_relmat.tsv"
    )
    counts = matrix(out / "sub-01/dwi/sub-01_atlas-Schaefer200Tian_stat-count_relmat.tsv")
    pairs = ~np.eye(216, dtype=bool)
    within = np.nanmean(fc[(network[:, None] == network) & pairs])
    between = np.nanmean(fc[network[:, None] != network])
    crossing = counts[side[:, None] != side].sum() / counts[pairs].sum()
    reached = ((counts > 0) & pairs).any(axis=1).mean()
    record_property("figures", (within, between, crossing, reached))
    assert within > between + 0.05
    assert 0.02 < crossing < 0.4
    assert reached >= 0.95
    assert list((out / "sub-01/dwi").glob("*atlas-ICA_seg-*_stat-fa_relmat.tsv"))


@pytest.mark.long
def test_philips_finishes_both_levels_as_valid_bids(data, processed):
    out, _ = processed("philips-3mod")
    assert "the group has one" in run_app(data / "scans/philips-3mod", out, "group")
    assert resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss < 4 * 2**20  # kB
    assert validator_errors(out) == []
    assert load_json(out / "group/awfc/summary.json")["networks"] > 3
    assert steps_run(run_app(data / "scans/philips-3mod", out, "participant")) == []
    for name in ("sub-01.html", "group.html"):
        with opened(out / name) as page:
            assert page.locator(".verdict.fail").count() == 0


@pytest.mark.parametrize(
    "name",
    [
        "xa30-3mod",
        *(
            pytest.param(n, marks=pytest.mark.long)
            for n in ("philips-3mod", "forrest", "bright-scalp")
        ),
    ],
)
def test_brain_masks_agree_with_robex(data, reference, processed, name, record_property):
    out, said = processed(name)
    mask = nib.load(out / "sub-01/anat/sub-01_desc-brain_mask.nii.gz")
    t1w = nib.load(data / "scans" / name / "sub-01/anat/sub-01_T1w.nii.gz")
    assert mask.affine == pytest.approx(t1w.affine, abs=1e-4)
    record_property(
        "dice",
        overlap := dice(
            np.asarray(mask.dataobj) > 0, voxels(reference / f"brain-masks/{name}.nii.gz") > 0
        ),
    )
    assert overlap >= 0.92
    assert "is poor" not in said
    assert "doubtful" not in said


def test_xa30_is_corrected_and_its_short_run_left_out(processed):
    out, said = processed("xa30-3mod")
    assert "keeps 20 of 20 volumes against 28 regressors" in said
    assert not list(out.glob("sub-01/func/*relmat*"))
    assert record(out, "sub-01", "bold_*")["result"]["distortion"] == "phasediff"
    assert [run["distortion"] for run in record(out, "sub-01", "dwi")["result"]["runs"]] == [
        "pepolar"
    ] * 2
    assert record(out, "sub-01", "dwi")["result"]["mean_fd"] < 2
    assert record(out, "sub-01", "connectome_*")["result"]["reached_share"] > 0.95
    assert validator_errors(out) == []
    with opened(out / "sub-01.html") as page:
        assert "Distortion correction: opposite phase encoding" in page.inner_text("body")


@pytest.mark.long
def test_forrest_peaks_lie_in_visual_cortex(processed, record_property):
    records = Results(processed("forrest")[0], "sub-01")
    (contrast,) = records.of(TaskContrast)
    from_template = contrast.bold.anatomy.normalization().template_to_subject
    z = resample_within(read_image(contrast.z), template_mask(2.0), from_template, order=1)
    peaks, _ = group_peaks(z, 4)
    record_property("peaks", peaks.tolist())
    visual = yeo_networks()[1].volume(0).support()
    assert len(peaks) == 4
    assert all(np.linalg.norm(visual - peak, axis=1).min() < 4 for peak in peaks)
    assert table(records.of(Components)[0].matches).set_index("name")["correlation"]["Vis"] > 0.3


@pytest.mark.long
def test_three_tilted_scans_give_one_connectome(processed, record_property):
    out, said = processed("dwi-oblique")
    assert "gradient table looks wrong" not in said
    counts = [
        np.log1p(matrix(path)[np.triu_indices(216, 1)])
        for path in sorted(out.glob("sub-01/dwi/*stat-count_relmat.tsv"))
    ]
    known = np.isfinite(counts).all(axis=0)
    record_property(
        "r",
        agreement := [np.corrcoef(a[known], b[known])[0, 1] for a, b in combinations(counts, 2)],
    )
    assert len(agreement) == 3
    assert min(agreement) > 0.8


@pytest.mark.long
def test_a_scan_with_no_t1w_goes_straight_to_the_template(processed):
    out, said = processed("dwi-trio40")
    records = Results(out, "sub-01")
    (tensor,) = records.of(TensorMaps)
    splenium = tensor.dwi.normalization().template_to_subject(np.array([[0.0, -38, 15]]))
    assert "There is no T1w" in said
    assert sample(read_image(tensor.fa), splenium)[0] > 0.6
    assert abs(sample(read_image(tensor.e1), splenium, order=0)[0, 0]) > 0.9
    assert validator_errors(out) == []
