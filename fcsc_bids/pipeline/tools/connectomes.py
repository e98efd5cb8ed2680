"""A group's connectomes from a folder of tables."""

from dataclasses import replace
from pathlib import Path

from fcsc_bids.features.table_input import Cleaning
from fcsc_bids.findings import collecting, note
from fcsc_bids.formats.connectome_folder import TableSubject, read_regions, read_subjects
from fcsc_bids.pipeline.analyses.connectomes import (
    Connectomes,
    RegionalRun,
    SessionRuns,
    correlations,
)
from fcsc_bids.pipeline.analyses.parcellation import Parcellation


def _cleaned_runs(subject: TableSubject, cleaning: Cleaning, min_time: float) -> SessionRuns:
    """Each session's runs that keep `min_time` seconds or more."""
    assert cleaning.repetition_time is not None
    found = {}
    for session, part in {"": subject, **subject.sessions}.items():
        runs = [RegionalRun(cleaning(run), cleaning.repetition_time) for run in part.runs]
        if long := [run for run in runs if 60 * run.minutes >= min_time - 1e-6]:
            found[session] = long
        for run in (run for run in runs if run not in long and not session):
            seen = f"{subject.name} has a run of only {60 * run.minutes:.0f} s."
            note("warning", seen, f"It was left out, as --min-time is {min_time:g}.")
    return found


def read_connectomes(
    folder: Path,
    cleaning: Cleaning,
    *,
    min_time: float = 0.0,
    with_other_gsr: bool = False,
) -> Connectomes:
    """Read the FC and SC of every subject and session, one subject's series at a time."""
    regions = Parcellation.from_table(read_regions(folder))

    def read_again(name: str) -> SessionRuns:
        with collecting():  # the first reading reported on these files
            (subject,) = read_subjects(folder, regions.names, with_counts=False, only=name)
            return _cleaned_runs(subject, cleaning, min_time)

    found = Connectomes(regions, read_runs=read_again)
    other = replace(cleaning, global_signal=not cleaning.global_signal)
    for subject in read_subjects(folder, regions.names):
        found.add_runs(subject.name, _cleaned_runs(subject, cleaning, min_time))
        if with_other_gsr:
            with collecting():
                for session, runs in _cleaned_runs(subject, other, min_time).items():
                    found.fc_other_gsr[subject.name, session] = correlations(runs)
        for session, part in {"": subject, **subject.sessions}.items():
            if part.counts is not None:
                found.add("sc", subject.name, {session: part.counts})
    return found
