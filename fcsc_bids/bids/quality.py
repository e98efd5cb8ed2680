"""What the records say about a run's quality, for the group level and the reports alike."""

from typing import Any

from fcsc_bids.bids.records import Record


def scores_of(record: Record) -> list[dict[str, Any]]:
    """Each has `name`, `score` and `poor`."""
    metrics = record.metrics
    found = [
        metrics.get("mask"),
        metrics.get("registration"),
        *(run.get("registration") for run in metrics.get("runs", [])),
    ]
    return [score for score in found if score]


def flags_of(record: Record) -> list[str]:
    """The checks that a T1w's or a run's step failed, in a few words each."""
    flags = [
        f"poor {s['name']}" + " registration" * (" to " in s["name"])
        for s in scores_of(record)
        if s["poor"]
    ]
    named = {"heavy_motion": "heavy motion", "wrong_gradients": "gradient table looks wrong"}
    return flags + [words for key, words in named.items() if record.metrics.get(key)]


def is_rest(record: Record) -> bool:
    """By the BIDS convention for task names."""
    return record.entities.get("task", "").lower().startswith("rest")
