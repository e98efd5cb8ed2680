"""Steps and jobs that do next to nothing, for tests of what runs them."""

import logging
import os
import signal
import sys
import time
from pathlib import Path

from fcsc_bids.bids.records import Record
from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import DataError, TooLittleDataError
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import Step, step_kind

FAULTS = {
    "bad": DataError("is bad", "Mend it."),
    "short": TooLittleDataError("is short", ""),
    "bug": KeyError("x"),
    "full": OSError(28, "No space"),
}


@step_kind("first", "func", "first", version=1)
def first(step: Step, source: Source, repeat: int) -> None:
    text = source.path.read_text().strip()
    step.path("confounds").write_text("half")
    if text in FAULTS:
        raise FAULTS[text]
    step.path("confounds").write_text(text * repeat)
    for n in range(repeat):
        step.path("series", segment=str(n)).write_text(text)


@step_kind("second", "func", "second", version=1)
def second(step: Step, earlier: Record) -> None:
    step.path("pearson").write_text(earlier["confounds"].read_text().upper())


def chain(raw, root, repeat=2):
    with Runner(root, "sub-01", 1).locked() as runner:
        made = runner.run(first, {"sub": "01"}, Source(raw, "sub-01/func/sub-01_bold.nii"), repeat)
        if made.done:
            runner.run(second, {"sub": "01"}, made)
    return runner


def square(job, threads):
    if job == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.3)
    return job**2, os.getpid()


def chain_until_killed(raw, root, moves):
    """Dies without warning at the given count of renames, which is where files change."""
    real, left = os.replace, [moves]

    def counting(*arguments):
        left[0] -= 1
        if left[0] < 0:
            os._exit(9)
        real(*arguments)

    os.replace = os.rename = counting
    chain(Path(raw), Path(root), 3)
    sys.stdout.flush()
    os._exit(0)


def speak(word, threads):
    logging.basicConfig()  # as some libraries do
    progress.log.info(word)
