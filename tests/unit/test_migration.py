"""The records of format versions 1 and 2, as 0.1.0 and 0.2.0 wrote them for simulated subjects."""

import json
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from fcsc_bids.api import Study
from fcsc_bids.features.preprocessing.alignment import PreprocessedEpi
from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.features.preprocessing.t1w_step import AnatomyFiles
from fcsc_bids.features.tensor.step import TensorMaps
from fcsc_bids.pipeline.engine.completion import is_finished
from fcsc_bids.pipeline.engine.declarations import Output
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.group.currency import why_outdated
from fcsc_bids.pipeline.group.roster import take_roster
from fcsc_bids.pipeline.reporting.methods import methods_text

OWNERS = ["sub-01", "sub-02", "sub-03", "group"]


def unpacked(release, folder):
    with tarfile.open(Path(__file__).parents[1] / f"data/records-{release}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return unpacked("0.1.0", tmp_path_factory.mktemp("released"))


def stored(root, owner):
    return {path.stem: json.loads(path.read_text()) for path in root.glob(f"{owner}/log/*.json")}


@pytest.mark.parametrize("owner", OWNERS)
def test_every_step_opens_with_all_its_files(root, owner):
    results = {result.record.name: result for result in Results(root, owner).all()}
    records = {name: record for name, record in stored(root, owner).items() if record["outputs"]}
    assert {record["FormatVersion"] for record in records.values()} == {1}
    assert set(results) == set(records)
    for name, result in results.items():
        assert set(result.record.outputs.values()) == set(records[name]["outputs"].values())
        # Of a result in segments, the first one.
        segment = next((role.split(":")[1] for role in result.record.outputs if ":" in role), "")
        left_to_the_t1w = dir(AnatomyFiles) if isinstance(result, PreprocessedEpi) else []
        for role in set(dir(kind := type(result))) - set(left_to_the_t1w):
            if isinstance(getattr(kind, role), Output):
                assert {role, f"{role}:{segment}"} & set(result.record.outputs), (name, role)


def test_values_and_methods_are_those_that_were_stored(root):
    records, subject = stored(root, "sub-01"), Results(root, "sub-01")
    (rest,) = subject.of(PreprocessedBold, task="rest")
    assert rest.mean_fd == records["bold_task-rest"]["metrics"]["mean_fd"]
    assert rest.t1w.anatomical == root / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
    text = " ".join(methods_text([subject]))
    assert text.startswith("Data were processed with fcsc-bids 0.1.0.")
    assert all(said in text for record in records.values() for said in record["methods"])
    quality = Study(root).quality().set_index("participant_id")
    assert quality.loc["sub-01", "bold_mean_fd"] == max(
        run.mean_fd for run in subject.of(PreprocessedBold)
    )
    assert list(quality["flags"]) == [""] * 3


def test_the_protocol_that_version_1_did_not_record_is_taken_from_its_files(tmp_path):
    (tensor,) = Results(unpacked("0.1.0", tmp_path), "sub-01").of(TensorMaps)
    assert tensor.voxel_size is None  # the archive has no images
    tensor.fa.parent.mkdir(exist_ok=True)
    nib.Nifti1Image(np.zeros((4, 4, 4), "f4"), np.diag([2, 3, 2, 1])).to_filename(tensor.fa)
    (tensor,) = Results(tmp_path, "sub-01").of(TensorMaps)
    assert (tensor.voxel_size, tensor.shells) == ("2.0 x 2.0 x 3.0 mm", "b=1000")


@pytest.mark.parametrize(("release", "subjects"), [("0.1.0", 3), ("0.2.0", 6)])
def test_a_released_study_is_finished_and_current(release, subjects, tmp_path):
    roster = take_roster(unpacked(release, tmp_path), None)
    assert (len(roster.finished), roster.left_out) == (subjects, {})
    assert why_outdated(Results(tmp_path, "group"), roster, None) is None


@pytest.mark.parametrize("owner", ["sub-01", "group"])
def test_every_step_of_version_2_opens_with_its_values(owner, tmp_path):
    records = stored(unpacked("0.2.0", tmp_path), owner)
    results = {result.record.name: result for result in Results(tmp_path, owner).all()}
    assert set(results) == set(records) - {"inputs", "plan"}
    for name, result in results.items():
        assert records[name]["FormatVersion"] == 2
        assert result.record.digest == records[name]["digest"]
        for field, value in records[name]["result"].items():
            if isinstance(value, int | float):
                assert getattr(result, field, value) == value, (name, field)


@pytest.mark.parametrize("lost", ["files", "csd"])
def test_a_subject_that_version_2_left_unfinished_is_known_for_that(lost, tmp_path):
    """It was stopped before its last step; or in a rerun, which left outdated steps behind."""
    (unpacked("0.2.0", tmp_path) / f"sub-02/log/{lost}.json").unlink()
    assert [is_finished(Results(tmp_path, name)) for name in ("sub-01", "sub-02")] == [True, False]
