"""The group's task map, and each subject's own peaks near the group's."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Points
from fcsc_bids.bids.derivatives import read_normalization
from fcsc_bids.bids.records import Record
from fcsc_bids.errors import ExitCode, TooLittleDataError, UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.images import read_image, write_image
from fcsc_bids.formats.tables import write_table
from fcsc_bids.functional.glm import contrast_weights
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import resample_within
from fcsc_bids.networks.roi_optimization.starts import PEAK_Z, group_peaks, own_peaks
from fcsc_bids.pipeline.engine.runner import Runner
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.group.cohort import Member
from fcsc_bids.pipeline.participant.subject import run_contrast
from fcsc_bids.resources.templates import template_mask

FOLDER = "group/activation"


@dataclass(frozen=True)
class SubjectMaps:
    """For each of a subject's task runs: its anatomy and its contrast."""

    name: str
    runs: tuple[tuple[Record, Record], ...]

    def in_template(self) -> Image:
        """The runs' z-maps, combined as fixed effects; 0 where none has data."""
        maps = [
            resample_within(
                read_image(z["z"]),
                template_mask(2.0),
                read_normalization(a).template_to_subject,
                order=1,
            )
            for a, z in self.runs
        ]
        return maps[0].like(
            sum(m.data for m in maps) / np.sqrt(np.maximum(sum(m.data != 0 for m in maps), 1))
        )


def _fit_subject(job: tuple[Member, str], threads: int) -> tuple[SubjectMaps, int]:
    member, expression = job
    first = member.task_runs[0]
    with Runner(first.bold.root, member.name, threads).locked() as runner:
        runner.t1w_uri = f"bids::{first.anatomy.outputs['t1w']}" if "t1w" in first.anatomy else None
        fits = [
            (run.anatomy, run_contrast(runner, run.bold, run.events, expression))
            for run in member.task_runs
            if run.events
        ]
    return SubjectMaps(
        member.name, tuple((anatomy, z) for anatomy, z in fits if z and z.done)
    ), runner.exit_code


def check_contrast(root: Path, members: list[Member], expression: str) -> None:
    """Refuse a contrast that no run has the conditions for."""
    conditions = [
        run.events.metrics["conditions"]
        for member in members
        for run in member.task_runs
        if run.events
    ]
    if not any(contrast_weights(expression, own) for own in conditions):
        known = (
            ", ".join(sorted({name for own in conditions for name in own}))
            or "none, since no run has events"
        )
        raise UserError(
            f"The contrast '{expression}'",
            f"fits no run in {root}",
            f"The conditions are: {known}.",
            ExitCode.USAGE,
        )


def fit_contrast(
    members: list[Member], expression: str, workers: Workers
) -> tuple[list[SubjectMaps], int]:
    """Each subject's maps, from the participant level where it made them; and the exit code."""
    jobs = [(member, expression) for member in members if member.task_runs]
    fitted = list(workers.each(_fit_subject, jobs, title="Task models"))
    return [maps for maps, _ in fitted if maps.runs], next((code for _, code in fitted if code), 0)


def _template_map(maps: SubjectMaps, threads: int) -> Array:
    return maps.in_template().data.astype(np.float32)


def _own_peaks(job: tuple[SubjectMaps, Points], threads: int) -> Points:
    return own_peaks(job[0].in_template(), job[1])


@step_kind("activation", "group", "task map and peaks", version=1)
def group_activation(
    step: Step, subjects: list[SubjectMaps], most_peaks: int, workers: Workers
) -> None:
    """The group map only says where to look, so subjects are combined as fixed effects."""
    if not subjects:
        raise TooLittleDataError(
            "has no run that gives the contrast", "See the subjects' findings."
        )
    mask, folder = template_mask(2.0), step.staging / FOLDER
    total, count = np.zeros(mask.data.shape), np.zeros(mask.data.shape)
    for z in workers.each(_template_map, subjects):
        total, count = total + z, count + (z != 0)
    group = mask.like(total / np.sqrt(np.maximum(count, 1)) * (2 * count >= len(subjects)))
    write_image(folder / "z.nii.gz", group)
    centres, heights = group_peaks(group, most_peaks)
    names = [f"peak{n:02d}{'L' if x < 0 else 'R'}" for n, x in enumerate(centres[:, 0], 1)]
    peaks = pd.DataFrame(centres, columns=["x", "y", "z"])
    write_table(
        folder / "peaks.tsv",
        pd.concat([pd.DataFrame({"name": names}), peaks.assign(height=heights)], axis=1),
    )
    found = np.reshape(
        list(workers.each(_own_peaks, [(own, centres) for own in subjects])), (-1, 3)
    )
    labels = pd.DataFrame(
        {
            "participant_id": np.repeat([s.name for s in subjects], len(names)),
            "name": names * len(subjects),
        }
    )
    write_table(
        folder / "subject_peaks.tsv", labels.join(pd.DataFrame(found, columns=["x", "y", "z"]))
    )
    if not names:
        note(
            "warning",
            f"The group's task map has no peak over z={PEAK_Z:g}.",
            "It gives no starting points.",
        )
    elif lacking := int(np.isnan(found[:, 0]).sum()):
        note(
            "info",
            f"In {lacking} of {len(found)} cases, a subject has no peak of its own near the "
            "group's.",
            "The group's is the start there.",
        )
    step.metrics["peaks"] = len(names)
    step.adopt(FOLDER)
    step.describe(
        f"The z-maps of {len(subjects)} subjects were combined as fixed effects to locate the "
        "task's peaks."
    )
