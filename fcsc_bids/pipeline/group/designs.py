"""Several designs' statistics, side by side.

The design that was asked for last has `group/statistics/<term>`. An earlier one of the same term
moves to `<term>-<digest of the design>`. Every run of the group level keeps them all up to date.
"""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from fcsc_bids.bids.records import GROUP, Record, Records, digest_of
from fcsc_bids.errors import UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.text import plain
from fcsc_bids.pipeline.analyses.covariates import StatisticsSettings
from fcsc_bids.pipeline.engine import earlier, progress
from fcsc_bids.pipeline.engine.codec import decode_settings
from fcsc_bids.pipeline.group.statistics import StatisticsRequest, TermStatistics

# Gives a test's folder, from the one named after its term and the request for that term alone.
Placer = Callable[[str, StatisticsRequest], str]


def _identity(settings: StatisticsSettings) -> str:
    """The same for the same question, however it is spaced and however finely it is answered."""
    question = plain(replace(settings, permutations=0))
    return digest_of("".join(str(question).split()))[:6]


@dataclass
class _Stored:
    """One term of one design that an earlier run tested."""

    record: Record
    request: StatisticsRequest
    folder: str

    @property
    def identity(self) -> str:
        return _identity(self.request.settings)

    def __str__(self) -> str:
        return f"{self.request.settings.tests[0]} in '{self.request.settings.design}'"

    def move_to(self, folder: str) -> None:
        """Copied before it is removed, so that a kill loses nothing. If damaged, it is redone."""
        old, entities, self.folder = self.record, {"desc": folder}, folder
        before, after = (TermStatistics.folder.relative(e) for e in (old.entities, entities))
        if not old.is_intact():
            return
        names = {name: after + name.removeprefix(before) for name in old.written}
        moved = replace(
            old,
            name=f"{old.kind}_desc-{folder}",
            entities=entities,
            outputs={role: names[name] for role, name in old.outputs.items()},
            written={names[name]: stamp for name, stamp in old.written.items()},
        ).with_digest()
        with tempfile.TemporaryDirectory(prefix=".staging", dir=old.path.parent) as staging:
            for name, new in names.items():
                Path(staging, new).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(old.root / name, Path(staging, new))
            self.record = earlier.install(moved, Path(staging).joinpath)
        self.record.save()
        earlier.withdraw(old, keep=False)
        progress.log.info("group: the test of %s is now in %s.", self, after)


def _stored_designs(root: Path, raw: Path) -> list[_Stored]:
    """The tests that rest on the group's present results, unless the user has deleted them."""
    group, found = Records(root, GROUP), {}
    for record in group.by_key.values():
        present = any((root / name).exists() for name in record.written)
        if record.kind != TermStatistics.kind or not record.done or not present:
            continue
        asked = record.settings["request"]
        settings = decode_settings(StatisticsSettings, asked["settings"])
        stored = _Stored(
            record, StatisticsRequest(raw, settings, asked["seed"]), record.entities["desc"]
        )
        if group.is_current(record):
            found[stored.identity] = stored
        else:
            seen = f"The test of {stored} was made with other subjects or settings."
            note("warning", seen, "It was moved to group/earlier; ask for it again to redo it.")
    return list(found.values())


def run_designs(
    root: Path,
    raw: Path,
    request: StatisticsRequest | None,
    run: Callable[[StatisticsRequest, Placer], None],
) -> None:
    """`run` the tests of `request`, if any, and then those of earlier runs that still stand."""
    others = _stored_designs(root, raw)

    def place(folder: str, asked: StatisticsRequest) -> str:
        identity = _identity(asked.settings)
        for other in others:
            if other.folder == folder and other.identity != identity:
                other.move_to(f"{folder}-{other.identity}")
        if same := next((other for other in others if other.identity == identity), None):
            others.remove(same)
            if (
                same.folder != folder
                and not same.record.path.with_stem(f"{same.record.kind}_desc-{folder}").exists()
            ):
                same.move_to(folder)
        return folder

    if request:
        run(request, place)
    for other in others:
        try:
            run(other.request, lambda folder, asked: other.folder)  # noqa: B023 - called at once
        except UserError as error:
            seen = f"The test of {other} no longer fits the data: {error}"
            note("warning", seen, "It was moved to group/earlier.")
