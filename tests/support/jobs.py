"""Steps and jobs that do next to nothing, for tests of what runs them."""

import logging
import os
import signal
import sys
import time
from pathlib import Path

from fcsc_bids.bids.sources import Source
from fcsc_bids.errors import DataError, TooLittleDataError
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.declarations import Output, Result, must_match
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import step

FAULTS = {
    "bad": DataError("is bad", "Mend it."),
    "short": TooLittleDataError("is short", ""),
    "bug": KeyError("x"),
    "full": OSError(28, "No space"),
}


class First(Result):
    text = Output("desc-confounds_timeseries.tsv")
    copy = Output("stat-mean_timeseries.tsv", extra=True)

    repeat: int = must_match()


class Second(Result):
    upper = Output("stat-pearsoncorrelation_relmat.tsv")

    first: First


@step("first", datatype="func", title="first")
def first(out: Outputs, source: Source, repeat: int) -> First:
    text = source.path.read_text().strip()
    out.path(First.text).write_text("half")
    if text in FAULTS:
        raise FAULTS[text]
    out.path(First.text).write_text(text * repeat)
    for n in range(repeat):
        out.segment(str(n)).path(First.copy).write_text(text)
    out.describe(f"It was said {repeat} times.")
    return First(repeat=repeat)


@step("second", datatype="func", title="second")
def second(out: Outputs, earlier: First) -> Second:
    out.path(Second.upper).write_text(earlier.text.read_text().upper())
    return Second(first=earlier)


def chain(raw, root, repeat=2, *, both=True, owner="sub-01", minimal=False):
    with Runner(root, owner, 1, minimal=minimal).locked() as runner:
        entities = {"sub": owner.removeprefix("sub-")}
        made = runner.run(first, entities, Source(raw, "sub-01/func/sub-01_bold.nii"), repeat)
        if made and both:
            runner.run(second, entities, made)
        runner.set_aside(lambda record: True)
    return runner


def square(job, threads):
    if job == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if job == "full":
        raise FAULTS[job]
    time.sleep(0.3)
    return job**2, os.getpid()


def square_once_helped(caller, marker, fate, number):
    """The caller waits until a helper has come to 2, where that one meets its fate."""
    if os.getpid() == caller:
        for _ in range(600):
            if marker.exists():
                break
            time.sleep(0.1)
    elif number == 2:
        marker.touch()
        if fate == "raise":
            raise FAULTS["bug"]
        if fate == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(600)
    return number**2, os.getpid()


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
