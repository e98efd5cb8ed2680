"""Derivatives that each release writes, taken from this repository's history, in today's app."""

import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from fcsc_bids.api import Study
from tests.support.browser import opened
from tests.support.cohort import copy_tree
from tests.support.commands import (
    BIN,
    call_tool,
    results,
    run_app,
    steps_run,
    table,
    validator_errors,
    words,
)

pytestmark = [pytest.mark.slow, pytest.mark.long]
COMMITS = {"0.1.0": "c0ed29c", "0.2.0": "24b3723"}
SUBJECTS = "sub-*/[afd]*[tci]/*"  # anat, func and dwi


@pytest.fixture(scope="module", params=COMMITS)
def released(request, workspace):
    """The release's number, and a folder with its raw data and its derivatives."""
    folder = workspace / f"released-{request.param}"
    folder.mkdir(exist_ok=True)
    archive = ["git", "archive", "-o", folder / "source.tar", COMMITS[request.param], "fcsc_bids"]
    if subprocess.run(archive, cwd=Path(__file__).parents[2]).returncode:
        pytest.skip("this checkout lacks the history")
    with tarfile.open(folder / "source.tar") as source:
        source.extractall(folder / "source", filter="data")
    if not (folder / "out/group.html").exists():
        design = "--design age --test age" * (request.param != "0.1.0")
        for program, line in (
            ("fcsc", "simulate -o raw --subjects 4"),
            ("fcsc-bids", "raw out participant --contrast task --iterations 5"),
            ("fcsc-bids", f"raw out group --contrast task {design}"),
        ):
            old = os.environ | {"PYTHONPATH": str(folder / "source")}
            subprocess.run([BIN / program, *words([line])], cwd=folder, env=old, check=True)
    return request.param, folder


@pytest.fixture
def copied(released, tmp_path):
    release, folder = released
    return release, folder / "raw", copy_tree(folder / "out", tmp_path / "out")


def test_the_api_and_the_model_read_it_as_it_is(copied, tmp_path):
    _, raw, out = copied
    study, subjects = Study(out, raw), sorted(path.name for path in raw.glob("sub-*"))
    stack = study.matrices("pearsoncorrelation", task="rest")
    assert study.subjects == list(stack.scans["participant_id"]) == subjects
    for path in out.glob("group/**/*.tsv"):
        name = path.relative_to(out / "group").with_suffix("").as_posix()
        assert len(study.group_table(name)) == len(table(path)), name
    call_tool("locate-rois", out / "group/rois/model.json", out, "-o", tmp_path / "located")
    assert list(table(tmp_path / "located/rois.tsv")["participant_id"].unique()) == subjects


def test_its_reports_are_drawn_whole(copied):
    release, raw, out = copied
    said = run_app(raw, out, "participant --reports-only --participant-label 01")
    said += run_app(raw, out, "group --reports-only")
    assert "WARNING" not in said
    for report, shown in (("sub-01.html", "Tractogram"), ("group.html", "ROI")):
        with opened(out / report) as page:
            assert shown in page.inner_text("main")
            assert f"processed with fcsc-bids {release}." in page.inner_text("main")


def test_the_group_level_needs_no_preprocessing(copied):
    _, raw, out = copied
    before, subjects = results(out, SUBJECTS), len(list(raw.glob("sub-*")))
    assert len(before) > 300
    said = run_app(raw, out, "group --contrast task --design brain_ml --test brain_ml")
    assert {step.partition(":")[0] for step in steps_run(said)} == {"group"}
    assert "could not be drawn" not in said
    assert table(out / "group/awfc/networks.tsv")["network"].max() > 1
    assert table(out / "group/coupling/regions.tsv")["participant_id"].nunique() == subjects
    assert {"fc", "sc"} <= set(table(out / "group/statistics/brain_ml/edges.tsv")["measure"])
    assert results(out, SUBJECTS) == before
    assert not (out / "sourcedata/kept").exists()
    assert validator_errors(out) == []
