"""Skipping, resuming, failing, and running elsewhere."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from fcsc_bids import __version__
from fcsc_bids.bids.records import Records
from fcsc_bids.bids.sources import Source
from fcsc_bids.cli.console import run_command
from fcsc_bids.cores import Lane, sharing_cores
from fcsc_bids.errors import UserError
from fcsc_bids.pipeline.engine.failures import explain
from fcsc_bids.pipeline.engine.resources import Resources, available_cores, available_memory_mb
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.group.matching import check_alike
from fcsc_bids.pipeline.reporting.methods import methods_text
from tests.support import jobs
from tests.support.cluster import dask_cluster
from tests.support.commands import load_json, one, results, steps_run


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "raw/sub-01/func/sub-01_bold.nii").parent.mkdir(parents=True)
    path.write_text("abc")
    return path


@pytest.fixture
def run(tmp_path, source, capsys):
    def once(repeat=2, expect=0, root=tmp_path / "out"):
        assert (
            run_command(lambda: jobs.chain(tmp_path / "raw", root, repeat).exit_code, verbose=False)
            == expect
        )
        return capsys.readouterr().err

    return once


def test_only_what_changed_is_redone(run, source, tmp_path):
    both = ["sub-01: first", "sub-01: second"]
    assert steps_run(run()) == both
    os.utime(source, (1, 1))
    assert steps_run(run()) == []
    source.write_text("abc\n")  # another input, but the same result
    assert steps_run(run()) == both[:1]
    (tmp_path / "raw/bold.json").write_text("{}")
    assert steps_run(run()) == both[:1]
    assert steps_run(run(repeat=1)) == both
    assert not list((tmp_path / "out").glob("sub-01/func/*seg-1*"))
    next((tmp_path / "out").glob("**/*relmat.tsv")).write_text("edited")
    assert steps_run(run(repeat=1)) == both[1:]
    shutil.copytree(tmp_path / "out", tmp_path / "copy", copy_function=shutil.copy)
    assert steps_run(run(repeat=1, root=tmp_path / "copy")) == []


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        ("bad", 65, "ERROR: sub-01/func/sub-01_bold.nii is bad. Mend it."),
        ("short", 0, "is short. That result was left out"),
        ("bug", 1, "unexpected KeyError"),
        ("full", 74, "The disk is full"),
    ],
)
def test_a_fault_loses_nothing_and_leaves_nothing_half_done(
    run, source, tmp_path, fault, code, message
):
    run()
    before = results(tmp_path / "out")
    source.write_text(fault)
    assert run(expect=code).count(message) == 1
    assert not list((tmp_path / "out").glob("**/.staging"))
    if fault == "full":
        assert results(tmp_path / "out") == before
    else:  # they rest on the old input
        assert results(tmp_path / "out") == {}
        assert Results(tmp_path / "out", "sub-01").of(jobs.Second) == []
    source.write_text("abc")
    assert steps_run(run()) == []
    assert results(tmp_path / "out") == before
    assert len(Results(tmp_path / "out", "sub-01").of(jobs.Second)) == 1


def test_what_is_superseded_or_no_longer_asked_for_is_kept_aside(run, tmp_path, capsys):
    root = tmp_path / "out"
    run(repeat=3)
    jobs.chain(tmp_path / "raw", root, 1, both=False)
    assert "the earlier second was moved to sub-01/earlier/second_" in capsys.readouterr().err
    assert [path.read_text() for path in root.glob("**/*confounds_timeseries.tsv")] == ["abc"]
    assert not list(root.glob("**/*relmat.tsv"))
    assert (
        one(root, "sub-01/earlier/*/.files/func/*confounds*.tsv.earlier").read_text() == "abc" * 3
    )
    assert one(root, "sub-01/earlier/*/.files/func/*relmat.tsv.earlier").read_text() == "ABC" * 3
    assert steps_run(run(repeat=3)) == []
    assert one(root, "**/*relmat.tsv").read_text() == "ABC" * 3


def test_files_keep_the_release_and_settings_that_made_them(run, tmp_path, monkeypatch):
    root = tmp_path / "out"
    run()
    monkeypatch.setattr("fcsc_bids.pipeline.engine.runner.__version__", "9.9")
    assert steps_run(run()) == []
    sidecar = load_json(one(root, "sub-01/func/*confounds*.json"))
    assert (sidecar["Software"], sidecar["Settings"]) == (f"fcsc-bids {__version__}", {"repeat": 2})
    jobs.chain(tmp_path / "raw", root, 3, owner="sub-02")
    assert methods_text([Records(root, "sub-01"), Records(root, "sub-02")]) == [
        f"Data were processed with fcsc-bids {__version__} and 9.9.",
        "It was said 2 times (1 of 2 subjects). It was said 3 times (1 of 2 subjects).",
    ]


def test_subjects_made_in_different_ways_are_noticed(source, tmp_path, monkeypatch):
    def compare(repeat):
        jobs.chain(tmp_path / "raw", tmp_path, repeat, owner="sub-02")
        used = {owner: Results(tmp_path, owner).all() for owner in ("sub-01", "sub-02")}
        check_alike(tmp_path, used, allow_mixed=False)

    jobs.chain(tmp_path / "raw", tmp_path, 2)
    monkeypatch.setattr("fcsc_bids.pipeline.engine.runner.__version__", "9.9")
    compare(2)
    with pytest.raises(UserError, match=r"differ in repeat .*2 in sub-01; 3 in sub-02"):
        compare(3)
    monkeypatch.setattr("fcsc_bids.pipeline.engine.runner.code_fingerprint", lambda _: "other")
    with pytest.raises(UserError, match="differ in the method of the first"):
        compare(2)


def test_a_lock_that_cannot_be_taken_is_mentioned(run, monkeypatch):
    def refuse(*_):
        raise OSError(37, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert "cannot be locked (No locks available)" in run()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_between_any_two_renames_is_recovered_from(run, tmp_path):
    run(repeat=3, root=tmp_path / "whole")
    for moves in range(100):
        run(repeat=1, root=(root := tmp_path / f"killed-{moves}"))
        if (child := os.fork()) == 0:
            jobs.chain_until_killed(tmp_path / "raw", root, moves)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert all(
            record.is_intact() for record in Records(root, "sub-01").by_key.values() if record.done
        )
        run(repeat=3, root=root)
        assert results(root) == results(tmp_path / "whole")
        if code == 0:
            break
    assert 10 < moves < 99


def test_records_hold_no_path_and_a_later_format_is_refused(run, tmp_path):
    run()
    path = tmp_path / "out/sub-01/log/first.json"
    assert str(tmp_path) not in path.read_text()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": 99}))
    with pytest.raises(UserError, match="format version 99"):
        Records(tmp_path / "out", "sub-01")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "100000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": str(2**30),
                "memory.max": "max",
            },
        ),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": str(2**30),
            },
        ),
    ],
)
def test_cgroup_limits_are_honoured(tmp_path, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert available_cores(tmp_path, tmp_path / "membership") == 1
    assert available_memory_mb(tmp_path, tmp_path / "membership") == 1024


def test_cores_are_shared_within_the_memory_allowed():
    assert Resources(8, 5000, Path()).share(20, 2000) == (2, 4)
    assert Resources(8, 64000, Path()).share(1, 2000) == (1, 8)
    assert Resources(8, 64000, Path(), threads=2).share(20, 2000) == (4, 2)


@contextmanager
def _workers(kind, folder):
    if kind != "dask":
        yield Workers(Resources(2 if kind == "local" else 1, 8000, folder))
    else:
        with dask_cluster(folder) as address:
            yield Workers(Resources(1, 8000, folder, scheduler=address))


@pytest.mark.parametrize("kind", ["local", "dask"])
def test_jobs_come_back_in_order_and_a_killed_worker_is_a_clear_failure(tmp_path, capsys, kind):
    with _workers(kind, tmp_path) as workers:
        squares, processes = zip(*workers.each(jobs.square, range(6)), strict=True)
        assert squares == (0, 1, 4, 9, 16, 25)
        assert os.getpid() not in processes
        assert (
            run_command(lambda: len(list(workers.each(jobs.square, [1, "die", 3]))), verbose=False)
            == 75
        )
    assert "A worker was killed" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["local", "one core", "dask"])
def test_a_lost_worker_or_a_disk_error_does_not_end_the_other_jobs(tmp_path, kind):
    with _workers(kind, tmp_path) as workers:
        outcomes = workers.each(
            jobs.square,
            [2, "die", "full", 3, 4],
            on_failure=lambda job, error: explain(error)[::-1],
        )
        assert [value for value, _ in outcomes] == [4, 75, 74, 9, 16]


def test_a_workers_line_is_shown_once(tmp_path, capfd):
    workers = Workers(Resources(2, 8000, tmp_path))
    run_command(lambda: len(list(workers.each(jobs.speak, ["alpha", "beta"]))), verbose=False)
    assert capfd.readouterr().err.count("alpha") == 1


def test_a_scheduler_address_that_is_no_address_is_a_clear_failure(tmp_path):
    with pytest.raises(UserError, match="cannot be reached"):
        list(Workers(Resources(1, 8000, tmp_path, scheduler="nonsense://")).each(jobs.square, [1]))


def test_a_branch_takes_its_place_where_it_is_joined(source, tmp_path):
    def run():
        with Runner(tmp_path / "out", "sub-01", 2).locked() as runner, sharing_cores(2):
            branch, scan = runner.branch(), Source(tmp_path / "raw", "sub-01/func/sub-01_bold.nii")
            Lane(lambda: branch.run(jobs.first, {"sub": "01", "run": "1"}, scan, 2)).result()
            runner.run(jobs.first, {"sub": "01", "run": "2"}, scan, 2)
            runner.join(branch)
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/sub-01/log/*.json")}

    assert run() == run()
    stored = Records(tmp_path / "out", "sub-01").current()
    assert [record.name for record in stored] == ["first_run-2", "first_run-1"]


def test_a_minimal_run_writes_no_extras_and_a_full_one_adds_them(source, tmp_path, capsys):
    def run(root, *, minimal):
        run_command(
            lambda: jobs.chain(tmp_path / "raw", root, minimal=minimal).exit_code, verbose=False
        )
        return len(steps_run(capsys.readouterr().err))

    small, full = tmp_path / "small", tmp_path / "full"
    assert (run(small, minimal=True), run(small, minimal=True)) == (2, 0)
    assert {path.name.split("_")[-1] for path in small.rglob("*") if path.is_file()} == {
        ".lock",
        "records.bundle.json",
        "timeseries.tsv",
        "relmat.tsv",
    }
    assert Results(small, "sub-01").of(jobs.Second)[0].upper.read_text() == "ABCABC"
    assert not list(small.rglob("*seg-*"))
    assert (run(full, minimal=False), run(small, minimal=False)) == (2, 2)
    assert results(small) == results(full)
    assert run(full, minimal=True) == 0
    assert results(small) == results(full)
