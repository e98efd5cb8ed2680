"""The flags, and what is generated from them or written about them."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from fcsc_bids.cli import app_parser, tools
from scripts.describe_commands import GENERATED
from tests.support.commands import BIN, call_app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("path", GENERATED, ids=lambda path: path.name)
def test_generated_files_are_current(path):
    assert path.read_text(encoding="utf-8") == GENERATED[path](), "run `make generated`"


def test_boutiques_accepts_the_descriptor_and_builds_a_command_that_parses(tmp_path):
    given = {"InputDataset": ["in"], "OutputLocation": "out", "AnalysisLevel": "dataset"}
    given |= {"SubjectLabel": ["01", "02"], "KeepFlagged": True, "FdThresh": 0.3}
    (tmp_path / "given.json").write_text(json.dumps(given))
    subprocess.run([BIN / "bosh", "validate", ROOT / "boutiques.json"], check=True)
    command = [
        BIN / "bosh",
        "exec",
        "simulate",
        ROOT / "boutiques.json",
        "-i",
        tmp_path / "given.json",
    ]
    line = subprocess.check_output(command, text=True).strip().splitlines()[-1]
    parsed = app_parser.build_parser().parse_args(shlex.split(line)[1:])
    assert (parsed.participant_label, parsed.keep_flagged, parsed.fd_thresh) == (
        ["01", "02"],
        True,
        0.3,
    )


def test_every_option_is_read_by_the_code():
    files = [*ROOT.glob("fcsc_bids/cli/*.py"), *ROOT.glob("fcsc_bids/features/**/*.py")]
    code = "".join(path.read_text() for path in files)
    parsers = [app_parser.build_parser(), *tools.build_parser()._actions[-1].choices.values()]
    names = {action.dest for parser in parsers for action in parser._actions}
    names -= {"help", "version", "notrack"}  # there is no tracking to turn off
    assert not [name for name in names if not re.search(rf'(\b(a|arguments)\.|"){name}\b', code)]


def test_flags_take_underscores_but_not_abbreviations():
    parser, start = app_parser.build_parser(), ["in", "out", "participant"]
    parsed = parser.parse_args([*start, "--participant_label", "01", "--n_cpus", "3"])
    assert (parsed.participant_label, parsed.nprocs) == (["01"], 3)
    with pytest.raises(SystemExit):
        parser.parse_args([*start, "--participant", "01"])


@pytest.mark.parametrize(
    "flags",
    ["--nprocs 0", "--lambda 0.5", "--fd-thresh nan", "--lock-events go", "--derivatives spm=x"],
)
def test_wrong_usage_exits_with_2_and_names_the_flag(flags, capsys):
    with pytest.raises(SystemExit) as stopped:
        call_app("in out group", flags)
    assert stopped.value.code == 2
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_manuals_commands_parse_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    blocks = "".join(re.findall(r"(?s)```sh\n(.*?)```", text)).replace("\\\n", " ")
    for line in re.findall(r"(?m)^fcsc.*", blocks):
        name, *arguments = shlex.split(line, comments=True)
        (app_parser if name == "fcsc-bids" else tools).build_parser().parse_args(arguments)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_api_example_recovers_its_networks():
    (code,), names = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/api.md").read_text()), {}
    exec(code, names)
    assert list(names["model"].labels_) == list(names["truth"] + 1)
