"""The cores and memory that this process may use, container and scheduler limits included."""

import os
from dataclasses import dataclass
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def _limits(controller: str, file: str, root: Path, membership: Path) -> list[list[str]]:
    """The words of a cgroup file, at every level from the process's own group up."""
    try:
        lines = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, group in lines:
        if controller in controllers.split(","):
            for folder in (Path(group), *Path(group).parents):
                path = root / controller / folder.relative_to("/") / file
                if path.is_file():
                    found.append(path.read_text().split())
    return found


def available_cores(root: Path = _CGROUPS, membership: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the cores that may be used and any quota of CPU time."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    old = (_limits("cpu", f"cpu.cfs_{name}_us", root, membership) for name in ("quota", "period"))
    quotas = _limits("", "cpu.max", root, membership) + [q + p for q, p in zip(*old, strict=False)]
    return max(1, min([cores, *(round(int(q) / int(p)) for q, p in quotas if q.isdigit())]))


def available_memory_mb(root: Path = _CGROUPS, membership: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the machine's memory and any limit."""
    limits = _limits("", "memory.max", root, membership)
    limits += _limits("memory", "memory.limit_in_bytes", root, membership)
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([machine, *(int(words[0]) for words in limits if words[0].isdigit())]) // 2**20


@dataclass(frozen=True)
class Resources:
    """The cores, memory and cluster that work runs on. None of this affects a result."""

    cores: int
    memory_mb: int
    work_dir: Path
    threads: int | None = None  # for each job
    scheduler: str | None = None
    cluster: str | None = None
    cluster_jobs: int = 10
    cluster_options: tuple[tuple[str, str], ...] = ()

    def share(self, jobs: int, job_memory_mb: int) -> tuple[int, int]:
        """How many jobs to run at once on this machine, and the threads of each."""
        most = min(jobs, self.cores // (self.threads or 1), self.memory_mb // max(job_memory_mb, 1))
        workers = max(1, most)
        return workers, min(self.threads or self.cores, self.cores // workers)
