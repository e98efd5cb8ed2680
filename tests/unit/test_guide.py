"""The method that CONTRIBUTING.md adds. tests/app/test_edited_source.py runs its step."""

import subprocess
import sys

import numpy as np

from tests.support.both_ways import saved
from tests.support.commands import BIN, voxels
from tests.support.source import SourceCopy

SCRIPT = """
import nibabel as nib
from fcsc_bids import api
api.tsnr(nib.load("bold.nii.gz"), nib.load("mask.nii.gz"), skip=2).to_filename("api.nii.gz")
"""


def test_the_guides_tool_and_api_name_work_as_they_are_written(tmp_path, random):
    (source := SourceCopy(tmp_path / "source")).follow_the_guide()
    saved(tmp_path, "bold", series := random.normal(100, 2, (4, 4, 4, 20)), np.eye(4))
    saved(tmp_path, "mask", np.ones((4, 4, 4)), np.eye(4))
    tool = [
        BIN / "fcsc",
        "tsnr",
        "bold.nii.gz",
        "--mask",
        "mask.nii.gz",
        "--skip",
        "2",
        "-o",
        "out",
    ]
    expected = series[..., 2:].mean(axis=3) / series[..., 2:].std(axis=3)
    for command, written in ((tool, "out/tsnr"), ([sys.executable, "-c", SCRIPT], "api")):
        done = subprocess.run(command, cwd=tmp_path, env=source.env, capture_output=True, text=True)
        assert "The run is short" in done.stderr
        np.testing.assert_allclose(voxels(tmp_path / f"{written}.nii.gz"), expected, rtol=1e-4)
