"""The second process that takes work from the far end of a list."""

import os
import sys
import tempfile
from functools import partial

import pytest

from fcsc_bids.pipeline.engine.helper import map_with_helper
from tests.support.jobs import square_once_helped


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.iterdir()) == []


def _squares(tmp_path, fate):
    """The helper does 4 and 3, and meets its fate at 2."""
    work = partial(square_once_helped, os.getpid(), tmp_path / "reached", fate)
    return zip(*map_with_helper(work, range(5)), strict=True)


@pytest.mark.parametrize("fate", ["hang", "die", "raise"])
def test_the_caller_does_what_the_helper_does_not_finish(tmp_path, fate):
    squares, processes = _squares(tmp_path, fate)
    assert squares == (0, 1, 4, 9, 16)
    assert [process == os.getpid() for process in processes] == [True] * 3 + [False] * 2
    with pytest.raises(ProcessLookupError):
        os.kill(processes[-1], 0)


def test_a_helper_that_cannot_start_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    assert map_with_helper(abs, [-1, -2]) == [1, 2]


def test_a_fault_in_the_work_reaches_the_caller():
    with pytest.raises(ValueError, match="invalid literal"):
        map_with_helper(int, ["one", "2"])
