"""A real `dask scheduler` with two workers, on loopback."""

import json
import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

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
