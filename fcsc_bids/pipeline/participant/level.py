"""The participant level: the files at the root, then a job for each subject."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fcsc_bids.bids.dataset import check_dataset, list_subjects
from fcsc_bids.bids.derivatives import AtlasChoice, publish_atlas
from fcsc_bids.bids.description import describe_dataset
from fcsc_bids.bids.names import bidsignore
from fcsc_bids.bids.output_folder import check_output_folder
from fcsc_bids.errors import UserError
from fcsc_bids.findings import collecting, counted
from fcsc_bids.pipeline.engine import progress
from fcsc_bids.pipeline.engine.batch_systems import MEMORY_MARGIN
from fcsc_bids.pipeline.engine.resources import Resources
from fcsc_bids.pipeline.engine.step import declared_endings
from fcsc_bids.pipeline.engine.workers import Workers
from fcsc_bids.pipeline.participant.checks import plan_subject
from fcsc_bids.pipeline.participant.memory import LEAST_MB, memory_needs
from fcsc_bids.pipeline.participant.own_atlas import publish_consensus
from fcsc_bids.pipeline.participant.settings import ParticipantSettings
from fcsc_bids.pipeline.participant.subject import SubjectJob, give_up_subject, run_subject
from fcsc_bids.pipeline.reporting.provenance import write_provenance
from fcsc_bids.resources.atlases import Atlas

_SAMPLED = 10


def _memory_for_each(
    raw: Path, labels: Sequence[str], settings: ParticipantSettings, resources: Resources
) -> tuple[int, int]:
    """The MB that a job is reckoned to need, by a sample of subjects, and that it may use."""
    needs = []
    for label in labels[:: math.ceil(len(labels) / _SAMPLED)]:
        with suppress(UserError, OSError), collecting():  # the subject's own job reports a fault
            needs.append(memory_needs(plan_subject(raw, label, settings).plan, settings))
    least = max((need.in_turn for need in needs), default=LEAST_MB)
    if resources.scheduler or resources.cluster:
        return least, int(MEMORY_MARGIN * least)
    if least > resources.memory_mb:
        progress.log.warning(
            "A subject may need %d MB, and %d MB are allowed. They will run one at a time.",
            least,
            resources.memory_mb,
        )
    return least, max(least, resources.memory_mb // resources.share(len(labels), least)[0])


def run_participants(
    raw: Path,
    root: Path,
    labels: Sequence[str],
    atlases: Sequence[Atlas],
    settings: ParticipantSettings,
    workers: Workers,
) -> int:
    """Run the participant level, and return the first failed subject's exit code, or 0."""
    check_dataset(raw, validate=settings.validate)
    labels, sources = list_subjects(raw, labels), settings.sources(raw)
    check_output_folder(root, sources)
    describe_dataset(root, sources, bidsignore(declared_endings()))
    choices = tuple(AtlasChoice(atlas.name, publish_atlas(root, atlas)) for atlas in atlases)
    memory, allowed = _memory_for_each(raw, labels, settings, workers.resources)
    jobs = [SubjectJob(raw, root, label, choices, settings, allowed) for label in labels]
    codes = list(
        workers.each(
            run_subject, jobs, memory_mb=memory, title="Subjects", on_failure=give_up_subject
        )
    )
    if settings.own_atlas:
        publish_consensus(root, settings.own_atlas.name)
    write_provenance(root, raw, may_defer=True)
    failed = [f"sub-{label}" for label, code in zip(labels, codes, strict=True) if code]
    where = root / (f"sub-{labels[0]}.html" if len(labels) == 1 else "sub-*.html")
    unfinished = f" Not finished: {', '.join(failed)}." if failed else ""
    reports = f" Reports: {where}" if settings.report else ""
    finished = counted(len(labels), "subject")
    progress.log.info(
        "%d of %s finished.%s%s", len(labels) - len(failed), finished, unfinished, reports
    )
    return next((code for code in codes if code), 0)
