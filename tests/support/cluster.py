"""Real clusters on loopback: a `dask scheduler` with two workers, and Slurm."""

import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.commands import BIN


@contextmanager
def dask_cluster(folder):
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "DASK_TEMPORARY_DIRECTORY": str(folder),
    }
    commands = [
        ["scheduler", "--port", "0"],
        *[["worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0"]] * 2,
    ]
    processes = [
        subprocess.Popen(
            [BIN / "dask", *own, *local, "--scheduler-file", file],
            env=environment,
            stderr=subprocess.DEVNULL,
        )
        for own in commands
    ]
    try:
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@contextmanager
def one_node_slurm(folder):
    """Debian's slurm-wlm, on loopback. Yields the environment in which `sbatch` reaches it."""
    if not shutil.which("slurmctld") or os.geteuid():
        pytest.skip("this needs slurm-wlm, and root")
    node = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={node}(127.0.0.1)
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmctldPort=16817
        SlurmdPort=16818
        AuthType=auth/none
        CredType=cred/none
        SlurmUser=root
        ProctrackType=proctrack/linuxproc
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU
        SlurmdParameters=config_overrides
        StateSaveLocation={folder}/state
        SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/controller.pid
        SlurmdPidFile={folder}/node.pid
        NodeName={node} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
        PartitionName=all Nodes=ALL Default=YES MaxTime=1-0 State=UP
    """)
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    with (folder / "slurm.log").open("w") as log:
        daemons = [
            subprocess.Popen([d, "-D"], env=environment, stderr=log)
            for d in ("slurmctld", "slurmd")
        ]
    try:
        for _ in range(60):
            time.sleep(0.5)
            if b"idle" in subprocess.run(["sinfo"], env=environment, capture_output=True).stdout:
                break
        else:
            pytest.skip(f"Slurm does not start here: {(folder / 'slurm.log').read_text()[-500:]}")
        yield environment
    finally:
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()
