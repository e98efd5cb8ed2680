"""The methods text, from what each step's record says that it did."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fcsc_bids.bids.records import GROUP, Record, Records
from fcsc_bids.formats.text import write_text
from fcsc_bids.pipeline.engine.step import all_steps, step_of
from fcsc_bids.reports.references import bibtex, cited_in


def _described(owner: Records) -> list[Record]:
    return [r for r in owner.current() if r.done and r.methods and step_of(r)]


def _kinds_in_order(subjects: Sequence[list[Record]]) -> list[str]:
    """Step kinds as they ran. One that only some subjects have follows what it followed there."""
    kinds: list[str] = []
    for records in subjects:
        place = 0
        for kind in dict.fromkeys(record.kind for record in records):
            if kind not in kinds:
                kinds.insert(place, kind)
            place = kinds.index(kind) + 1
    return kinds


def _subjects_sentences(subjects: Sequence[list[Record]], kind: str) -> list[str]:
    """Each once. One that holds for only some subjects says for how many."""
    said: Counter[str] = Counter()
    for records in subjects:
        said.update(dict.fromkeys((s for r in records if r.kind == kind for s in r.methods), 1))
    return [
        text if count == len(subjects) else f"{text[:-1]} ({count} of {len(subjects)} subjects)."
        for text, count in said.items()
    ]


def methods_text(owners: Sequence[Records]) -> list[str]:
    """Paragraphs: the release, one for each modality, and one for each of the group's steps."""
    subjects = [_described(owner) for owner in owners if owner.owner != GROUP]
    group = [record for owner in owners if owner.owner == GROUP for record in _described(owner)]
    releases = sorted({record.release for records in (*subjects, group) for record in records})
    if not releases:
        return []
    datatypes = {step.kind: step.datatype for step in all_steps() if step.datatype != GROUP}
    modalities: dict[str, list[str]] = {}
    for kind in _kinds_in_order(subjects):
        modalities.setdefault(datatypes[kind], []).extend(_subjects_sentences(subjects, kind))
    paragraphs = [*modalities.values(), *(record.methods for record in group)]
    software = f"Data were processed with fcsc-bids {' and '.join(releases)}."
    return [software, *(" ".join(sentences) for sentences in paragraphs)]


def write_citation(root: Path, owners: Sequence[Records]) -> None:
    """Write these owners' methods to `logs/CITATION.md`, and its references as BibTeX."""
    paragraphs = methods_text(owners)
    references = cited_in(" ".join(paragraphs))
    parts = ["# Methods", "This text says only what was run. You may copy it into a paper."]
    parts += paragraphs
    if references:
        parts += ["## References", "\n".join(f"- {work.in_prose()}" for work in references)]
    write_text(root / "logs" / "CITATION.md", "\n\n".join(parts).replace("<", "&lt;") + "\n")
    write_text(root / "logs" / "CITATION.bib", bibtex(references))
