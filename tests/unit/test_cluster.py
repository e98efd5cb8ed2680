"""What is asked of a batch system, and what happens when its workers end or never join."""

import math
import os
import signal
import time
from pathlib import Path

import pytest

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.pipeline.engine import batch_job
from fcsc_bids.pipeline.engine.batch_systems import BATCH_SYSTEMS, wall_seconds
from fcsc_bids.pipeline.engine.batch_workers import batch_workers
from fcsc_bids.pipeline.engine.failures import explain
from fcsc_bids.pipeline.engine.resources import Resources
from fcsc_bids.pipeline.engine.workers import Workers
from tests.support.cluster import one_node_slurm


def _batch(folder, system="sge", **options):
    given = tuple(({"host": "127.0.0.1"} | options).items())
    return Resources(1, 8000, folder, cluster=system, cluster_jobs=1, cluster_options=given)


def _script(resources):
    with batch_workers(resources, 2000) as workers:
        return workers.new_job().script


@pytest.mark.parametrize(
    ("options", "requests"),
    [
        ({}, {"-pe smp 2", "-l mem_free=1500M"}),
        ({"cores": "1", "memory": "2GiB"}, {"-l mem_free=2048M"}),
        (
            {"resource_spec": "h_rss=4G", "job_extra_directives": '["-pe threaded 2"]'},
            {"-pe threaded 2", "-l h_rss=4G"},
        ),
    ],
)
def test_sge_is_asked_for_slots_and_memory(tmp_path, options, requests):
    lines = _script(_batch(tmp_path, **options)).splitlines()
    asked = {line[3:] for line in lines if line.startswith(("#$ -l", "#$ -pe"))}
    assert asked == requests | {"-l h_rt=04:00:00"}


@pytest.mark.parametrize(
    ("text", "system", "seconds"),
    [
        ("02:00:30", "pbs", 7230),
        ("90", "slurm", 5400),
        ("90", "sge", 90),
        ("10:30", "slurm", 630),
        ("10:30", "lsf", 37800),
        ("1-12", "slurm", 129600),
        ("UNLIMITED", "slurm", math.inf),
    ],
)
def test_wall_times_are_read_as_each_system_reads_them(text, system, seconds):
    assert wall_seconds(text, system) == seconds


def test_options_reach_the_job_script_as_text_numbers_and_lists(tmp_path):
    prologue = '["module load python", "umask 002"]'
    options = {"queue": "short", "processes": "2", "job_script_prologue": prologue}
    script = _script(_batch(tmp_path, "slurm", job_extra_directives="--qos=low", **options))
    lines = {"#SBATCH -p short", "#SBATCH --qos=low", "module load python", "umask 002"}
    assert lines | {"#SBATCH --cpus-per-task=4", "#SBATCH --mem=6G"} <= set(script.splitlines())


@pytest.mark.parametrize(
    "options", [{"wait": "soon"}, {"processes": "2", "cores": "1"}, {"colour": "red"}]
)
def test_an_option_that_cannot_work_is_refused(tmp_path, options):
    with pytest.raises(UserError, match="--cluster-option") as raised:
        list(Workers(_batch(tmp_path, **options)).each(_process, [0]))
    assert raised.value.code == ExitCode.USAGE


def _process(marker, threads):
    return os.getpid()


def _meet_another(marker, threads):
    marker.touch()
    deadline = time.monotonic() + 60
    while len(list(marker.parent.glob("met*"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.1)
    return os.getpid()


def _ended_once(marker, threads):
    """The first time, the whole batch job ends as the batch system would end it."""
    if not marker.exists():
        marker.touch()
        time.sleep(1.5)
        os.killpg(int(os.environ["JOB_ID"]), signal.SIGKILL)
    return "finished"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts shell scripts on the path. At first they stand in for SGE, with a queue of no length.

    Each job's script runs in a process group of its own, whose id is the job's.
    """

    def put(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / name).chmod(0o755)

    put(
        qsub="""cp "$1" "$0.$$"
            setsid bash -c 'JOB_ID=$$ exec bash "$0"' "$0.$$" >/dev/null 2>&1 &
            echo $!""",
        qdel='kill -9 -- "-$1" 2>/dev/null; true',
        qstat="exit 1",
    )
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    return put


def _fault(resources):
    with pytest.raises(UserError) as raised:
        list(Workers(resources).each(_process, [0], on_failure=lambda job, error: None))
    assert raised.value.code == ExitCode.TRY_AGAIN
    return str(raised.value)


def test_a_job_that_dies_before_it_joins_ends_the_run_with_its_log(tmp_path, commands):
    said = _fault(_batch(tmp_path, python="/absent/python"))
    logs = list(tmp_path.glob("logs/cluster/*/*.log"))
    assert len(logs) == 3
    assert "/absent/python: No such file" in said
    assert f"logs are in {logs[0].parent}" in said


@pytest.mark.parametrize(
    ("scripts", "options", "expected"),
    [
        ({"qsub": "echo 'no such queue' >&2; exit 1"}, {}, "submitted (no such queue)"),
        ({"qstat": "true"}, {}, "7 left the queue before its worker joined. It wrote no log"),
        ({"qstat": "exit 1"}, {}, "qstat does not say"),
        ({"qstat": "echo '  7 0.5 dask me Eqw today 1'"}, {}, "cannot run"),
        ({"qstat": "echo '  7 0.5 dask me qw today 1'"}, {"wait": "2s"}, "7 0.5 dask me qw"),
    ],
)
def test_a_job_that_never_runs_ends_the_run_with_the_reason(
    tmp_path, commands, monkeypatch, scripts, options, expected
):
    monkeypatch.setattr(batch_job, "_UNLISTED_SECONDS", 0)
    monkeypatch.setattr(batch_job, "_UNANSWERED_SECONDS", 0)
    commands(**{"qsub": "echo 7", "qdel": 'touch "$0.$1"'} | scripts)
    assert expected in _fault(_batch(tmp_path, **options))
    assert (tmp_path / "qdel.7").exists() == ("qsub" not in scripts)


def test_a_script_that_hangs_before_its_worker_ends_the_run(tmp_path, commands, monkeypatch):
    monkeypatch.setattr(batch_job, "_START_SECONDS", 0)
    assert "its worker did not join" in _fault(_batch(tmp_path, job_script_prologue="sleep 60"))


def test_a_scheduler_without_workers_is_not_waited_for_without_end(tmp_path):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=0, **local) as cluster:
        address, wait = cluster.scheduler_address, (("wait", "1s"),)
        said = _fault(Resources(1, 8000, tmp_path, scheduler=address, cluster_options=wait))
    assert f"dask worker {address}" in said


def test_two_processes_of_one_job_both_work_in_a_path_with_a_space(tmp_path, commands):
    workers = Workers(_batch(work := tmp_path / "Ann's study", processes="2"))
    processes = workers.each(_meet_another, [tmp_path / "met1", tmp_path / "met2"])
    assert len(set(processes)) == 2
    assert len(list(tmp_path.glob("qsub.*"))) == 1
    assert not list(work.rglob("*.log"))


@pytest.mark.long
def test_slurm_runs_a_job_in_a_path_with_a_space_and_tells_of_one_that_cannot(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    with one_node_slurm(tmp_path) as environment:
        monkeypatch.setenv("SLURM_CONF", environment["SLURM_CONF"])
        work = tmp_path / "my study"
        assert len(list(Workers(_batch(work, "slurm")).each(_process, [0]))) == 1
        assert "PartitionTimeLimit" in _fault(_batch(work, "slurm", walltime="3-0"))
        killed = _batch(work, "slurm", job_script_prologue="kill -9 $$")
        assert "left the queue" in _fault(killed)
        assert BATCH_SYSTEMS["slurm"].queue() == {}


@pytest.mark.long
@pytest.mark.parametrize(("wall_time", "first"), [("00:00:02", "finished"), ("04:00:00", "memory")])
def test_a_lost_worker_is_replaced(tmp_path, commands, wall_time, first):
    (tmp_path / "second").touch()
    outcomes = Workers(_batch(tmp_path, walltime=wall_time, cores="1")).each(
        _ended_once,
        [tmp_path / "first", tmp_path / "second"],
        on_failure=lambda job, error: explain(error)[0],
    )
    one, other = outcomes
    assert first in one
    assert other == "finished"
    assert len(list(tmp_path.glob("qsub.*"))) == 2
