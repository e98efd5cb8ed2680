"""Levels, lists of labels, links to the sources, and flags that a level does not read."""

import json
import subprocess
import sys

import pytest

from fcsc_bids.bids.description import describe_dataset
from fcsc_bids.cli.app_parser import build_parser
from fcsc_bids.pipeline.participant.idle_flags import FLAGS_FOR
from tests.support.commands import call_app
from tests.support.datasets import add, tiny_dataset


@pytest.fixture
def raw(tmp_path):
    return tiny_dataset(tmp_path / "raw data")


def test_a_flag_of_the_other_level_says_that_it_had_no_effect(raw, tmp_path, capsys):
    flags = "--check-only --fd-thresh 0.3 --keep-flagged --notrack --alff-band 0.01 0.1"
    assert call_app(raw, tmp_path / "out", "participant", flags) == 0
    assert ": --keep-flagged had no effect at the participant level" in capsys.readouterr().err
    call_app(raw, tmp_path / "out", "group", flags)
    assert ": --fd-thresh had no effect at the group level" in capsys.readouterr().err


def test_every_flag_that_may_be_idle_exists_under_that_name():
    actions = {
        action.option_strings[0]: action
        for action in build_parser()._actions
        if action.option_strings
    }
    for flag, *choice in (
        flag.split() for flags in FLAGS_FOR.values() for flag in flags.split(", ")
    ):
        assert set(choice) <= set(actions[flag].choices or ())


def test_the_execution_specifications_level_and_file_of_labels_are_taken(raw, tmp_path, capsys):
    for label in ("02", "03"):
        add(raw, f"sub-{label}/anat/sub-{label}_T1w.nii.gz")
    (labels := tmp_path / "labels.txt").write_bytes(b"\xef\xbb\xbfsub-03\r\n\r\n01\r\n")
    assert call_app(raw, tmp_path / "out", "subject --check-only --subject-label", labels) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if line.startswith("sub-")] == ["sub-03", "sub-01"]
    with pytest.raises(SystemExit) as stopped:
        call_app(raw, tmp_path / "out", "session")
    assert stopped.value.code == 17


def test_the_link_to_the_raw_dataset_leads_to_it(raw, tmp_path):
    for out, link in ((tmp_path / "out", "../raw%20data"), (raw / "derivatives/x", "../..")):
        describe_dataset(out, {"raw": raw}, [])
        links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
        assert links == {"raw": link}


@pytest.mark.parametrize(
    ("pretence", "words"),
    [("platform = 'win32'", "this system is win32"), ("version_info = (3, 10, 0)", "this is 3.10")],
)
def test_an_unsupported_system_gets_one_line(pretence, words):
    script = (
        "import sys; from fcsc_bids.cli import launch; assert 'fcsc_bids.pipeline' not in "
        f"sys.modules; sys.{pretence}; sys.exit(launch.app())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, words in line) == (1, True)
