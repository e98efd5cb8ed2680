"""The group is the people who are in the dataset now, and have finished."""

import shutil
from functools import partial

import numpy as np
import pytest

from fcsc_bids.api import Study
from tests.support.commands import call_app, one, results, table
from tests.support.phantoms import save
from tests.support.stub_study import GROUP_FLAGS, StubStudy, killed

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
ALL = ["sub-01", "sub-02", "sub-03"]


def summaries(study):
    return table(study.out / "group/summaries.tsv")


def others(before, name):
    return before[before["participant_id"] != name].reset_index(drop=True)


def without_the_second(study):
    other = study.copy(study.out.parent / "other")
    assert other.group("--participant-label 01 03") == 0
    return summaries(other)


def remove_images(folder):
    for path in folder.rglob("*.nii.gz"):
        path.unlink()


@pytest.mark.parametrize("remove", [shutil.rmtree, remove_images])
def test_a_withdrawn_subject_is_listed_and_left_out(study, remove, said):
    expected = without_the_second(study)
    remove(study.raw / "sub-02")
    assert study.reports("group") == 65
    assert "the dataset no longer has sub-02" in said()
    assert study.group() == 0
    assert "Left out of the group: sub-02. No longer in the dataset." in said()
    assert study.left_out() == {"sub-02": "No longer in the dataset."}
    assert summaries(study).equals(expected)
    assert "sub-02" not in list(table(study.out / "group/quality.tsv")["participant_id"])
    shutil.rmtree(study.raw)  # the group's record remembers
    with pytest.warns(UserWarning, match="sub-02. No longer in the dataset"):
        stack = Study(study.out).matrices("pearsoncorrelation")
    assert list(stack.scans["participant_id"]) == ["sub-01", "sub-03"]


def test_with_tables_alone_the_table_says_who_is_in_the_study(study):
    for label in study.labels:
        shutil.rmtree(study.raw / f"sub-{label}")
    assert (study.group(), study.used()) == (0, ALL)
    (study.raw / "participants.tsv").write_text("participant_id\nsub-01\nsub-03\n")
    assert (study.group(), study.used()) == (0, ["sub-01", "sub-03"])
    assert call_app(study.out, study.out, "group", GROUP_FLAGS) == 0
    assert study.used() == ["sub-01", "sub-03"]


def test_a_withdrawn_scan_is_not_used(study, said):
    shutil.rmtree(study.raw / "sub-02/dwi")
    assert study.group() == 65
    assert "has changed since it was processed (sub-02/dwi/" in said()
    assert (study.participant("02"), study.group()) == (0, 0)
    assert study.left_out() == {"sub-02": "No diffusion scan."}


def test_new_subjects_and_scans_are_listed_until_they_are_processed(study):
    study.add_subject("04")
    bold = one(study.raw, "sub-01/func/*.nii.gz")
    shutil.copy(bold, bold.with_name("sub-01_task-rest_acq-b_bold.nii.gz"))
    assert (study.group(), study.used()) == (0, ALL)
    assert study.left_out() == {
        "sub-01": "Added since the participant level was run.",
        "sub-04": "The participant level has not been run.",
    }


@pytest.mark.parametrize("step", ["weights_", "files"])
def test_a_killed_subject_is_left_out_and_changes_nothing_for_the_others(study, step, said):
    before = summaries(study)
    study.add_subject("04")
    assert killed(lambda: study.participant("04"), lambda path: path.name.startswith(step))
    assert study.group() == 0
    assert "has not finished" in study.left_out()["sub-04"]
    assert summaries(study).equals(before)
    with pytest.warns(UserWarning, match="sub-04. The participant level has not finished"):
        assert Study(study.out).subjects == ALL
    assert study.reports("participant", "--participant-label 04") == 75
    assert "stopped before its last step" in (study.out / "sub-04.html").read_text()
    assert (study.participant("04"), study.group(), study.used()) == (0, 0, [*ALL, "sub-04"])
    assert "stopped before its last step" not in (study.out / "sub-04.html").read_text()


def test_a_rerun_undoes_a_subject_only_once_it_changes_something(study):
    study.add_subject("02", seed=3)
    assert killed(lambda: study.participant("02"), lambda path: path.name.startswith("weights_"))
    change = "--min-coverage 0.9"
    assert killed(lambda: study.participant("03", change), lambda path: ".staging" in path.parts)
    assert (study.group(), study.used()) == (0, ["sub-01", "sub-03"])


def test_failed_weights_cost_that_series_and_not_the_others_measure(study):
    expected = without_the_second(study)
    save(one(study.raw, "sub-02/dwi/*.nii.gz"), np.zeros((4, 5, 6, 14)))
    assert (study.participant("02"), study.group("--allow-mixed-settings")) == (65, 0)
    assert "No weighted connectome" in study.left_out()["sub-02"]
    assert others(summaries(study), "sub-02").equals(expected)
    assert (
        not summaries(study).query("participant_id == 'sub-02'")["measure"].str.contains("sc").any()
    )


def test_a_short_run_is_left_out_unless_all_are(study, random, said):
    for label in study.labels:
        save(one(study.raw, f"sub-{label}/func/*.nii.gz"), random.normal(size=(4, 5, 6, 50)))
        assert (study.participant(label), study.group()) == (0, 0)
        if label == "01":
            reason = "Only 90 s are left after censoring, under --min-time 120."
            assert study.left_out() == {"sub-01": reason}
    assert study.left_out() == {}
    assert "No BOLD run keeps 120 s" in said()


def drop_to_links(folder):
    for path in list(folder.rglob("*.nii.gz")):
        path.unlink()
        path.symlink_to("../../.git/annex/objects/absent")


def drop_to_pointers(folder):
    for path in folder.rglob("*.nii.gz"):
        path.write_text("/annex/objects/MD5E-s1--0.nii.gz\n")


def drop_subdataset(folder):
    (folder.parent / ".gitmodules").touch()
    shutil.rmtree(folder)
    folder.mkdir()


@pytest.mark.parametrize("drop", [drop_to_links, drop_to_pointers, drop_subdataset])
@pytest.mark.parametrize("dropped", [ALL[:1], ALL])
def test_dropping_raw_content_undoes_nothing(study, drop, dropped, said):
    before = results(study.out, "**/*")
    for name in dropped:
        drop(study.raw / name)
    assert study.participant("01") == 0
    assert study.participant("01", "--min-coverage 0.9") == 66
    assert "datalad get" in said()
    assert (study.group(), study.used()) == (0, ALL)
    assert results(study.out, "**/*") == before
    assert not list(study.out.rglob("earlier"))
    assert Study(study.out).subjects == ALL


def test_bundled_records_say_as_much(tmp_path, atlas):
    study = StubStudy.made_in(tmp_path, atlas).participants("--level minimal")
    study.add_subject("02", seed=1)
    rerun = partial(study.participant, "02", "--level minimal")
    assert killed(rerun, lambda path: path.name.endswith("weight_relmat.tsv"))
    assert (study.group(), study.used()) == (0, ["sub-01", "sub-03"])
    assert (rerun(), study.group(), study.used()) == (0, 0, ALL)
    assert [path.name for path in study.out.glob("sub-02/log/*.json")] == ["records.bundle.json"]


def test_a_study_with_nobody_finished_is_refused(tmp_path, atlas, said):
    study = StubStudy.made_in(tmp_path, atlas, 1)
    assert killed(lambda: study.participant("01"), lambda path: path.name.startswith("weights_"))
    assert study.group() == 18
    assert "no finished subject" in said()
