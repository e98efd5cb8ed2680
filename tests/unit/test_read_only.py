"""Inputs that cannot be written to, or read, for a user whom permissions bind."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from fcsc_bids.formats.streamline_batches import FORMATS
from fcsc_bids.formats.tractograms import write_tractogram
from fcsc_bids.geometry.image import Grid
from fcsc_bids.tracking.streamlines import Streamlines
from tests.support.commands import BIN
from tests.support.datasets import add, tiny_dataset

READ = """
import os, sys
from pathlib import Path
from fcsc_bids.formats.tractograms import read_tractogram
for path in sys.argv[1:]:
    assert not os.access(path, os.W_OK)
    print(len(read_tractogram(Path(path))))
"""


def unprivileged(*command):
    """Without its capabilities, root is bound by permissions as any owner is."""
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("root needs setpriv to give up its rights")
        command = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", *command)
    return subprocess.run(command, capture_output=True, text=True)


def test_read_only_tractograms_are_read(tmp_path):
    lines = Streamlines.of([np.eye(3) * n for n in (1.0, 2.0, 3.0)])
    paths = [tmp_path / f"tracts.{ending}" for ending in FORMATS]
    for path in paths:
        write_tractogram(path, lines, Grid((5, 5, 5), np.eye(4)))
        path.chmod(0o444)
    done = unprivileged(sys.executable, "-c", READ, *paths)
    assert done.stdout.split() == ["3"] * len(FORMATS), done.stderr


def test_what_cannot_be_read_is_named_and_the_rest_is_planned(tmp_path):
    raw = tiny_dataset(tmp_path / "raw")
    add(raw, "sub-02/anat/sub-02_T1w.nii.gz")
    add(raw, "sub-03/anat/sub-03_T1w.nii.gz")
    closed = [raw / "sub-01/dwi", raw / "sub-02"]
    for path in closed:
        path.chmod(0)
    done = unprivileged(BIN / "fcsc-bids", raw, tmp_path / "out", "participant", "--check-only")
    for path in closed:
        path.chmod(0o755)
    assert done.returncode == 66, done.stderr
    for words in ("sub-01/dwi cannot be listed", "sub-02 cannot be listed", "BOLD", "03_T1w"):
        assert words in done.stdout
