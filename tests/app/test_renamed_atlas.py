"""A subject that was stored under Schaefer's withdrawn names, beside one processed today."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from fcsc_bids.api import Study
from fcsc_bids.resources.atlases import schaefer_tian
from tests.support.cohort import QUICK
from tests.support.commands import BIN, call_tool, matrix, one, run_app, table, words

pytestmark = [pytest.mark.slow, pytest.mark.long]
LAST_WITH_WITHDRAWN_NAMES = "24b3723"
FLAGS = f"{QUICK} --streamlines 50000 --no-coupling --nprocs 1"


def test_old_and_new_subjects_pool_by_index_under_the_corrected_names(tmp_path):
    archive = ["git", "archive", LAST_WITH_WITHDRAWN_NAMES, "fcsc_bids"]
    source = subprocess.run(archive, cwd=Path(__file__).parents[2], capture_output=True)
    if source.returncode:
        pytest.skip("this checkout lacks the history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=source.stdout, check=True)
    raw, out, names = tmp_path / "raw", tmp_path / "out", schaefer_tian().names
    call_tool("simulate -o", raw, "--subjects 2")
    first = words([BIN / "fcsc-bids", raw, out, "participant --participant-label 01", FLAGS])
    subprocess.run(first, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)
    run_app(raw, out, "participant --participant-label 02", FLAGS)

    stored = [one(out, f"sub-0{n}/dwi/*Tian_stat-count_relmat.tsv") for n in (1, 2)]
    assert [table(path)["Node"][64][-6:] for path in stored] == ["PFCl_1", "_OFC_1"]
    pooled = Study(out).matrices("count")
    assert pooled.regions == names
    assert np.array_equal(pooled.values, [matrix(path) for path in stored], equal_nan=True)
    assert {tuple(series.columns) for series in Study(out).timeseries()[0]} == {tuple(names)}

    run_app(raw, out, "group --allow-mixed-settings --no-rois --no-coupling --no-reports")
    assert set(table(out / "group/used.tsv")["participant_id"]) == {"sub-01", "sub-02"}
    assert list(table(out / "group/awfc/networks.tsv")["name"]) == names
