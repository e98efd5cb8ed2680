"""A group's connectomes from a folder of tables."""

from pathlib import Path

from fcsc_bids.findings import collecting
from fcsc_bids.formats.connectome_folder import TableSubject, read_regions, read_subjects
from fcsc_bids.pipeline.analyses.connectomes import Connectomes, RegionalRun, SessionRuns
from fcsc_bids.pipeline.analyses.parcellation import Parcellation
from fcsc_bids.pipeline.tools.tables import Cleaning


def _cleaned_runs(subject: TableSubject, cleaning: Cleaning) -> SessionRuns:
    assert cleaning.repetition_time is not None
    return {
        session: [RegionalRun(cleaning(run), cleaning.repetition_time) for run in part.runs]
        for session, part in {"": subject, **subject.sessions}.items()
        if part.runs
    }


def read_connectomes(folder: Path, cleaning: Cleaning) -> Connectomes:
    """Read the FC and SC of every subject and session, one subject's series at a time."""
    regions = Parcellation.from_table(read_regions(folder))

    def read_again(name: str) -> SessionRuns:
        with collecting():  # the first reading reported on these files
            (subject,) = read_subjects(folder, regions.names, with_counts=False, only=name)
            return _cleaned_runs(subject, cleaning)

    found = Connectomes(regions, read_runs=read_again)
    for subject in read_subjects(folder, regions.names):
        found.add_runs(subject.name, _cleaned_runs(subject, cleaning))
        for session, part in {"": subject, **subject.sessions}.items():
            if part.counts is not None:
                found.add("sc", subject.name, {session: part.counts})
    return found
