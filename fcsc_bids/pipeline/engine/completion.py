"""Whether a subject, or the group, has finished: its last record vouches for all the others."""

from collections.abc import Iterable
from dataclasses import replace

from fcsc_bids.bids.migration.records import finished_before_version_3
from fcsc_bids.bids.records import Record, Records, digest_of, read_or_displace

FINISHED = "finished"
_AFTERWARDS = (FINISHED, "quality", "report")  # drawn from the others' records, at any time


def _steps(owner: Records) -> list[Record]:
    return [record for record in owner.by_key.values() if record.kind not in _AFTERWARDS]


def _state(owner: Records) -> str:
    return digest_of(sorted((r.key, r.status, r.recipe, r.digest) for r in _steps(owner)))


def last_record(owner: Records) -> Record | None:
    """The record that `mark_finished` or `mark_begun` wrote."""
    return owner.by_key.get(f"{owner.owner}/{FINISHED}")


def joint_state(owners: Iterable[Records]) -> str:
    """A digest of all these owners' results."""
    return digest_of([_state(owner) for owner in owners])


def last_request(owner: Records) -> str | None:
    """The `request` that `mark_finished` was last given."""
    return mark.result.get("request") if (mark := last_record(owner)) else None


def is_finished(owner: Records) -> bool:
    """Whether a run came to its end, and no step has been redone, added or lost since.

    A run that changes nothing, or has changed nothing yet, leaves this true.
    """
    if mark := last_record(owner):
        return bool(mark.result.get("state") == _state(owner))
    return finished_before_version_3(owner)


def _mark(owner: Records) -> Record:
    return Record(owner.root, owner.owner, FINISHED, FINISHED, "end of the run", order=10**6)


def mark_begun(owner: Records) -> None:
    """Record that a run has begun: a changed owner is now unfinished until `mark_finished`."""
    if not last_record(owner):
        read_or_displace(_mark(owner))
        result = {"state": _state(owner)} if is_finished(owner) else {}
        replace(_mark(owner), result=result).save()


def mark_finished(owner: Records, request: str = "", exit_code: int = 0) -> None:
    """Record that a run has ended. `request` is a digest of what it was asked to do."""
    result = {"state": _state(owner), "request": request, "exit_code": int(exit_code)}
    if (mark := replace(_mark(owner), result=result)) != last_record(owner):
        mark.save()
