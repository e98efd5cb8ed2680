"""What is asked of a batch system, and what happens when it ends a worker."""

import math
import os
import signal
import time
from pathlib import Path

import pytest

from fcsc_bids.pipeline.engine.cluster import _start_batch_cluster, wall_seconds
from fcsc_bids.pipeline.engine.failures import explain
from fcsc_bids.pipeline.engine.resources import Resources
from fcsc_bids.pipeline.engine.workers import Workers


def _sge(folder, **options):
    given = tuple(({"host": "127.0.0.1"} | options).items())
    return Resources(1, 8000, folder, cluster="sge", cluster_jobs=1, cluster_options=given)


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
    with _start_batch_cluster(_sge(tmp_path, **options), jobs=0, memory_mb=2000) as cluster:
        lines = cluster.job_script().splitlines()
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


def _ended_once(marker, threads):
    """The first time, the whole batch job ends as the batch system would end it."""
    if not marker.exists():
        marker.touch()
        time.sleep(1.5)
        os.killpg(int(os.environ["JOB_ID"]), signal.SIGKILL)
    return "finished"


@pytest.fixture
def qsub(tmp_path, monkeypatch):
    """A stand-in that runs each script in a process group of its own, whose id is the job's."""
    scripts = {
        "qsub": """cp "$1" "$0.$$"
            setsid bash -c 'JOB_ID=$$ exec bash "$0"' "$0.$$" >/dev/null 2>&1 &
            echo $!""",
        "qdel": 'kill -9 -- "-$1" 2>/dev/null; true',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))


@pytest.mark.long
@pytest.mark.parametrize(("wall_time", "first"), [("00:00:02", "finished"), ("04:00:00", "memory")])
def test_a_lost_worker_is_replaced(tmp_path, qsub, wall_time, first):
    (tmp_path / "second").touch()
    outcomes = Workers(_sge(tmp_path, walltime=wall_time, cores="1")).each(
        _ended_once,
        [tmp_path / "first", tmp_path / "second"],
        on_failure=lambda job, error: explain(error)[0],
    )
    one, other = outcomes
    assert first in one
    assert other == "finished"
    assert len(list(tmp_path.glob("qsub.*"))) == 2
