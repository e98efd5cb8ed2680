"""The manual's tutorials, as they are written."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.cohort import Cohort
from tests.support.commands import BIN, load_json, table

pytestmark = pytest.mark.slow
CHECKOUT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (CHECKOUT / "docs" / page).read_text())


def test_the_python_tutorial_finds_what_was_planted(cohort, tmp_path, monkeypatch):
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo/raw").symlink_to(cohort.raw)
    (tmp_path / "demo/derivatives").symlink_to(cohort.out)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("tutorial-api.md", "python")), names := {})
    assert names["result"].table.sort_values("p")["name"].iloc[0] == "Vis"
    written = table(cohort.out / "group/coupling/overall.tsv")["coupling"].mean()
    assert names["coupling"].overall["coupling"] == pytest.approx(written, abs=0.005)
    assert {"coupling.png", "reho.nii.gz"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.long
def test_the_demo_and_its_tutorial_find_what_was_planted(workspace):
    """`make` is given this environment, and told that it is up to date."""
    shutil.rmtree(folder := workspace / "tutorial", ignore_errors=True)
    folder.mkdir()
    (folder / ".venv").symlink_to(BIN.parent)
    (folder / "Makefile").symlink_to(CHECKOUT / "Makefile")
    script = "\n".join(blocks("tutorial.md", "sh"))
    script = script.replace("make demo", "make --old-file .venv/.installed demo")
    subprocess.run(["bash", "-ec", script], cwd=folder, check=True)
    found = table(folder / "demo/derivatives/group/statistics/group/summaries.tsv")
    assert "within Vis" in set(found.loc[found["p_fwe"] <= 0.05, "name"])
    tests = table(folder / "demo/derivatives/group/statistics/group/tests.tsv").set_index("measure")
    assert tests.loc["task", "tested"] > 200
    raw = folder / "demo/raw"
    demo = Cohort(raw, folder / "demo/derivatives", raw / "sourcedata/truth")
    assert demo.network_recovery() > max(0.8, demo.network_recovery("unweighted_network"))
    assert load_json(demo.out / "group/awfc/summary.json")["anatomy_helped"] == "yes"
