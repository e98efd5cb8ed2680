"""The report's account of a subject's files, and the records of the series that were refused."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from fcsc_bids.bids.dataset import subject_images
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.features.preprocessing.bold_step import preprocess_bold
from fcsc_bids.features.preprocessing.dwi_step import preprocess_dwi
from fcsc_bids.findings import counted
from fcsc_bids.pipeline.engine.declarations import Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import Step, step
from fcsc_bids.reports.page import Page


@dataclass(frozen=True)
class InputFile:
    """`account` says what a file serves as, or why it is not used."""

    file: str
    used: bool
    account: str


class InputList(Result):
    """Every image of the subject, as the latest run saw it."""

    files: list[InputFile]


def _show(page: Page, inputs: InputList, subject: Results) -> None:
    for used, title, column in ((False, "Not used", "Reason"), (True, "Used", "Use")):
        if rows := [(file.file, file.account) for file in inputs.files if file.used == used]:
            table = pd.DataFrame(rows, columns=["File", column])
            page.table(f"{title}: {counted(len(rows), 'file')}", table, "In the latest run.")


@step("files", datatype="anat", title="list of inputs", section="Inputs", figure=_show)
def list_inputs(out: Outputs, files: list[InputFile]) -> InputList:
    """What `--check-only` prints."""
    return InputList(files=files)


def unseen_images(subject: Results, raw: Path) -> list[str]:
    """The subject's images that were added after its latest run, as paths from `raw`."""
    if not (lists := subject.of(InputList)):
        return []
    seen = {file.file for file in lists[0].files}
    images = subject_images(raw, subject.owner.removeprefix("sub-"))[0]
    taken = (i for i in images if i.suffix in ("T1w", "bold", "dwi", "epi", "phasediff"))
    return [image.relative for image in taken if image.relative not in seen]


def _refuse(out: Outputs, file: str, fault: str, remedy: str, code: int) -> NoReturn:
    raise UserError(file, fault, remedy, ExitCode(code))


# A refused series fails as its own step would: older results are withdrawn, and the group is told.
REFUSALS: dict[str, Step[[str, str, str, int], Any]] = {
    declared.kind: declared.alternative(declared.title)(_refuse)
    for declared in (preprocess_bold, preprocess_dwi)
}
