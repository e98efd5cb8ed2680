"""Several designs in one output folder."""

import os
import shutil
import time

import pytest

from fcsc_bids.api import Study
from fcsc_bids.bids.locks import locked
from tests.support.commands import one, results, steps_run, table
from tests.support.stub_study import killed

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
AGE = "--design age --test age --permutations 19"
SCORE = "--design score --test score --permutations 19"
BOTH = "--design 'age + score' --test age --permutations 19"


def folders(study):
    """The content of each test's edges, by its folder."""
    paths = study.out.glob("group/statistics/*/edges.tsv")
    return {path.parent.name: path.read_bytes() for path in paths}


def test_designs_accumulate_and_the_latest_has_the_terms_folder(larger_study, said):
    study = larger_study
    assert study.group(AGE) == 0
    age = folders(study)["age"]
    assert (study.group(SCORE), study.group(BOTH)) == (0, 0)
    moved = one(study.out, "group/statistics/age-*").name
    assert f"the test of age in 'age' is now in group/statistics/{moved}" in said()
    found = folders(study)
    assert found.keys() == {"age", "score", moved}
    assert found[moved] == age != found["age"]
    assert len(Study(study.out).group_table(f"statistics/{moved}/edges")) > 10

    assert (study.group(), folders(study)) == (0, found)
    assert study.group(AGE) == 0
    assert not [step for step in steps_run(said()) if "statistics" in step]
    assert folders(study)["age"] == age
    assert sorted(folders(study).values()) == sorted(found.values())
    assert not list(study.out.glob("group/earlier/statistics*"))


def test_the_same_question_is_replaced_and_a_deleted_one_stays_away(larger_study):
    study = larger_study
    assert study.group(BOTH) == study.group("--design age+score --test age --permutations 29") == 0
    assert folders(study).keys() == {"age"}
    shutil.rmtree(study.out / "group/statistics/age")
    assert (study.group(), folders(study)) == (0, {})


def test_every_design_follows_the_table_of_covariates(larger_study, tmp_path):
    study = larger_study
    assert study.group(AGE) == 0
    people = table(study.raw / "participants.tsv").assign(age=lambda t: t["age"][::-1].to_numpy())
    people.to_csv(study.raw / "participants.tsv", sep="\t", index=False)
    assert study.reports("group") == 65
    with pytest.raises(ValueError, match=r"participants\.tsv has since been edited"):
        Study(study.out).group_table("statistics/age/edges")
    fresh = study.copy(tmp_path / "fresh")
    shutil.rmtree(fresh.out / "group")
    assert study.group(SCORE) == fresh.group(AGE) == 0
    assert folders(study)["age"] == folders(fresh)["age"]
    people.drop(columns="age").to_csv(study.raw / "participants.tsv", sep="\t", index=False)
    assert (study.group(), folders(study).keys()) == (0, {"score"})


def test_a_design_of_other_people_does_not_pass_for_this_groups(larger_study, said):
    study = larger_study
    assert study.group(AGE) == 0
    shutil.rmtree(study.raw / "sub-08")
    assert (study.group(SCORE), folders(study).keys()) == (0, {"score"})
    assert "The test of age in 'age' is out of date" in said()


def test_a_design_on_chosen_subjects_stands_until_the_study_changes(larger_study):
    study = larger_study
    assert study.group(AGE, "--participant-label 01 02 03 04 05 06 07") == 0
    age = folders(study)["age"]
    assert (study.group(SCORE), study.group(BOTH), study.reports("group")) == (0, 0, 0)
    assert age in folders(study).values()
    assert len(folders(study)) == 3
    study.add_subject("09")
    assert (study.participant("09"), study.group(SCORE), folders(study).keys()) == (0, 0, {"score"})


def test_a_design_outlasts_the_dropping_of_its_table(larger_study):
    study = larger_study
    assert study.group(AGE) == 0
    before = folders(study)
    (study.raw / "participants.tsv").write_text("/annex/objects/MD5E-s1--0.tsv\n")
    assert (study.reports("group"), study.group(), folders(study)) == (0, 0, before)


def test_a_kill_while_a_design_moves_loses_nothing(larger_study):
    study = larger_study
    assert study.group(AGE) == 0
    age = folders(study)["age"]
    assert killed(lambda: study.group(BOTH), lambda path: path.parent.name.startswith("age-"))
    assert study.group(BOTH) == 0
    assert (one(study.out, "group/statistics/age-*") / "edges.tsv").read_bytes() == age


def test_two_jobs_at_once_both_keep_their_results_and_say_what_they_wait_for(
    larger_study, tmp_path, monkeypatch
):
    study, serial = larger_study, larger_study.copy(tmp_path / "serial")
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    logs, jobs = [tmp_path / "age.log", tmp_path / "score.log"], []
    with locked(study.out / "group/log/.lock", ""):
        for design, log in zip((AGE, SCORE), logs, strict=True):
            if (job := os.fork()) == 0:
                monkeypatch.setattr("sys.stderr", log.open("w"))
                os._exit(study.group(design))
            jobs.append(job)
        for _ in range(600):
            if all(log.exists() and "Waiting" in log.read_text() for log in logs):
                break
            time.sleep(0.1)
    assert [os.waitpid(job, 0)[1] for job in jobs] == [0, 0]
    waiting = f"working on {study.out / 'group'} (batch job 4711, process {os.getpid()}, since"
    assert all(waiting in log.read_text() for log in logs)
    assert serial.group(AGE) == serial.group(SCORE) == 0
    assert folders(study).keys() == {"age", "score"}
    assert results(study.out, "group/**/*.tsv") == results(serial.out, "group/**/*.tsv")
