"""Progress and findings as log records, which the command line knows how to show."""

import logging

from fcsc_bids.findings import Finding

log = logging.getLogger("fcsc_bids")
_LEVELS = {"error": logging.ERROR, "warning": logging.WARNING, "info": logging.DEBUG}


def started(task: str) -> None:
    """Long work has begun."""
    log.info("%s ...", task, extra={"task": task, "running": True})


def ended(task: str, outcome: str, *, level: int = logging.INFO) -> None:
    """Log that a task has ended, with its outcome."""
    log.log(level, "%s: %s", task, outcome, extra={"task": task, "running": False})


def show(findings: list[Finding]) -> None:
    """Errors and warnings always; the rest with --verbose."""
    for finding in findings:
        log.log(_LEVELS[finding.severity], "%s", finding)
