"""What each batch system is asked for, and how it tells of its queue."""

import json
import math
import os
import re
import subprocess
from dataclasses import dataclass
from typing import Any

from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.pipeline.engine.resources import Resources

MEMORY_MARGIN = 1.5  # a batch job asks for this many times what a subject is reckoned to need
COMMAND_SECONDS = 120  # for a batch system to answer


@dataclass(frozen=True)
class BatchSystem:
    """The facts about one that dask-jobqueue does not hold."""

    cluster_class: str  # in dask-jobqueue
    listing: tuple[str, ...]  # a command that gives a line for each job, starting with its id
    hopeless: str  # matches the line of a job that will never run, or has ended
    log_directives: tuple[str, ...] = ("-o {}",)

    def queue(self) -> dict[str, str] | None:
        """The line of each job in the queue, by its id; None if the system does not answer."""
        try:
            listed = subprocess.run(
                self.listing, capture_output=True, check=True, timeout=COMMAND_SECONDS
            ).stdout.decode(errors="replace")
        except (OSError, subprocess.SubprocessError):
            return None
        lines = re.finditer(r"(?m)^ *(\d+).*", listed)
        return {line[1]: " ".join(line[0].split()) for line in lines}


BATCH_SYSTEMS = {
    "slurm": BatchSystem(
        "SLURMCluster",
        ("squeue", "--all", "--noheader", f"--user={os.getuid()}", "--format=%i %T %r"),
        r"Partition(TimeLimit|NodeLimit)|PerJob|BadConstraints|NeverSatisfied|requeued held",
    ),
    "sge": BatchSystem("SGECluster", ("qstat",), r" Eh?qw "),
    "pbs": BatchSystem("PBSCluster", ("qstat",), r" [CF] \S+$", ("-o {}", "-j oe")),
    "lsf": BatchSystem("LSFCluster", ("bjobs", "-w"), r" (EXIT|DONE) "),
}


def _typed(text: str) -> Any:
    """A whole number, a truth value or a JSON list is passed as one; anything else is text."""
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return value if isinstance(value, int | list) else text


def wall_seconds(text: str, system: str) -> float:
    """A wall time as that batch system reads it; infinite if it is written in some other way."""
    days, _, clock = text.rpartition("-")
    try:
        parts = [int(part or 0) for part in clock.split(":")]
        if days or (system == "lsf" and len(parts) == 2):  # hours come first
            parts += [0] * (3 - len(parts))
        elif len(parts) == 1 and system in ("slurm", "lsf"):  # minutes
            parts.append(0)
        seconds = sum(part * 60**place for place, part in enumerate(reversed(parts)))
        return float(86400 * int(days or 0) + seconds)
    except ValueError:
        return math.inf


def longest_wait(resources: Resources) -> float:
    """Seconds that a run may go without a worker: `wait`, which is our option and not Dask's."""
    from dask.utils import parse_timedelta

    text = dict(resources.cluster_options).get("wait", "24h" if resources.cluster else "10m")
    try:
        return float(parse_timedelta(text))
    except (ValueError, KeyError, IndexError) as error:
        fault = f"has wait={text}, which is no length of time"
        remedy = "Write it as wait=30m or wait=48h."
        raise UserError("--cluster-option", fault, remedy, ExitCode.USAGE) from error


def _sge_requests(options: dict[str, Any]) -> dict[str, Any]:
    """dask-jobqueue asks SGE for neither memory nor slots. SGE counts memory for each slot."""
    from dask.utils import parse_bytes

    cores, directives = int(options["cores"]), list(options["job_extra_directives"])
    if cores > 1 and not any(str(line).lstrip().startswith("-pe") for line in directives):
        directives.append(f"-pe smp {cores}")
    memory = f"mem_free={math.ceil(parse_bytes(options['memory']) / cores / 2**20)}M"
    return {"resource_spec": memory} | options | {"job_extra_directives": directives}


def cluster_options(resources: Resources, memory_mb: int) -> dict[str, Any]:
    """dask-jobqueue's arguments, for jobs each of whose processes needs `memory_mb`."""
    import dask
    import dask_jobqueue  # noqa: F401 - it adds its defaults to Dask's configuration

    given = {name: _typed(text) for name, text in resources.cluster_options if name != "wait"}
    processes = given.get("processes", 1)
    cores = given.get("cores", (resources.threads or 2) * processes)
    if not (isinstance(processes, int) and isinstance(cores, int) and 1 <= processes <= cores):
        fault = f"asks for processes={processes} on cores={given.get('cores', 'its default')}"
        remedy = "Give whole numbers, with at least one core for each process."
        raise UserError("--cluster-option", fault, remedy, ExitCode.USAGE)
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    scheduler |= {key: given.pop(key) for key in ("host",) if key in given}
    options = {
        "cores": cores,
        "processes": processes,
        "memory": f"{int(MEMORY_MARGIN * memory_mb * processes)}MiB",
        "walltime": "04:00" if resources.cluster == "lsf" else "04:00:00",
        "scheduler_options": scheduler,
    } | given
    for name in ("job_script_prologue", "job_extra_directives"):
        lines = given.get(name, dask.config.get(f"jobqueue.{resources.cluster}.{name}", None))
        options[name] = [lines] if isinstance(lines, str) else list(lines or ())
    return _sge_requests(options) if resources.cluster == "sge" else options
