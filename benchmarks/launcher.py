"""`launcher.py LOG WORD...`: run a command, and print its seconds and its peak memory in MB.

Linux counts the memory of the process that starts a command into the command's peak. So commands
are started from this small one, and not from the benchmark that holds their inputs.
"""

import resource
import subprocess
import sys
import threading
import time
from pathlib import Path


def _megabytes(process: str) -> float:
    """With all its descendants. The system keeps only the peak of the largest."""
    try:
        pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
        lists = [path.read_text() for path in Path(f"/proc/{process}").glob("task/*/children")]
    except OSError:  # it has just ended
        return 0.0
    return pages * resource.getpagesize() / 2**20 + sum(map(_megabytes, " ".join(lists).split()))


def _watch(process: str, samples: list[float]) -> None:
    while True:
        samples.append(_megabytes(process))
        time.sleep(0.25)


if __name__ == "__main__":
    samples: list[float] = []
    with Path(sys.argv[1]).open("w") as log:
        began = time.perf_counter()
        running = subprocess.Popen(sys.argv[2:], stdout=log, stderr=log)
        threading.Thread(target=_watch, args=(str(running.pid), samples), daemon=True).start()
        code = running.wait()
    seconds, largest = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(seconds, max([largest.ru_maxrss / 1024, *samples]))
    sys.exit(code != 0)
