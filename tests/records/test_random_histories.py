"""Whatever befalls a study, its group is that of a fresh run or is refused, and no file is lost."""

import os
import shutil
from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from fcsc_bids.api import Study
from tests.support.commands import table
from tests.support.stub_study import StubStudy, holds, killed

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:(Left out|.*has changed since):UserWarning"),
]
FLAGS = ("--min-coverage 0.5", "--min-coverage 0.9")
MERGED = ("README", "dataset_description.json", "layout_config.json", "written.json")


@pytest.fixture(scope="module")
def fresh(tmp_path_factory, atlas):
    """Returns the summaries of a first run, on the scans of these seeds and with this flag."""
    known = {}

    def summaries(seeds, flag):
        if (key := (*sorted(seeds.items()), flag)) not in known:
            study = StubStudy.made_in(tmp_path_factory.mktemp("fresh"), atlas, 0)
            for label, seed in seeds.items():
                study.add_subject(label, seed)
            assert study.participants(flag, "--no-reports").group() == 0
            known[key] = table(study.out / "group/summaries.tsv")
        return known[key]

    return summaries


class History:
    """A study, and what an onlooker knows of it without reading any record."""

    def __init__(self, study, random):
        self.study, self.random, self.flag, self.planted = study, random, FLAGS[0], []
        self.seeds = dict.fromkeys(study.labels, 0)  # of those who are in the dataset
        self.flags = {label: {self.flag} for label in self.seeds}  # that their results may have
        self.doubtful = set()  # killed or meddled with since their last whole run
        self.spoiled = set()  # with a damaged result or a changed input: a reason to refuse

    def pick(self, items):
        return sorted(items)[self.random.integers(len(items))]

    def our_file(self, pattern="**/*"):
        paths = (p for p in self.study.out.glob(pattern) if p.is_file() and p.name not in MERGED)
        ours = [p for p in paths if "/." not in str(p) and "sourcedata" not in p.parts]
        return self.pick([p for p in ours if p.read_bytes() not in self.planted] or [None])

    def meddled_with(self, path):
        owner = path.relative_to(self.study.out).parts[0].removeprefix("sub-")
        self.doubtful.add(owner)
        self.spoiled.add(owner)

    def at_some_rename(self):
        renames, last = count(), self.random.integers(1, 60)
        return lambda path: next(renames) == last

    def run(self, label=None):
        label = label or self.pick(self.seeds)
        assert self.study.participant(label, self.flag) == 0
        self.flags[label] = {self.flag}
        self.doubtful.discard(label)
        self.spoiled -= {label, "tpl-MNI152NLin2009cAsym"}

    def run_everyone(self):
        for label in self.seeds:
            self.run(label)

    def kill_a_subject(self):
        label = self.pick(self.seeds)
        killed(lambda: self.study.participant(label, self.flag), self.at_some_rename())
        self.flags.setdefault(label, set()).add(self.flag)
        self.doubtful.add(label)

    def kill_the_group(self):
        fewer = "--participant-label", self.pick(self.seeds)
        killed(lambda: self.study.group(*fewer), self.at_some_rename())

    def add_or_replace_a_subject(self):
        label = self.pick(["01", "02", "03", "04"])
        if len(self.seeds.keys() - self.spoiled - {label}) == 0:
            return  # with every scan replaced, it would be another study
        self.seeds[label] = int(self.random.integers(2))
        self.study.add_subject(label, self.seeds[label])
        self.doubtful.add(label)
        self.spoiled.add(label)

    def remove_a_subject(self):
        label = self.pick(self.seeds)
        if self.seeds.keys() - self.spoiled - {label}:
            del self.seeds[label]
            shutil.rmtree(self.study.raw / f"sub-{label}")

    def change_a_flag(self):
        self.flag = FLAGS[1 - FLAGS.index(self.flag)]
        self.pick_one(self.run, self.run_everyone, self.kill_a_subject)

    def damage_a_file(self):
        if path := self.our_file(self.pick(["**/*", "sub-*/*/*_timeseries.tsv", "**/*weight_*"])):
            content, status = path.read_bytes(), path.stat()
            path.write_bytes(self.pick([content[: len(content) // 2], content.replace(b"1", b"2")]))
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
            self.meddled_with(path)

    def delete_a_file(self):
        (path := self.our_file()).unlink()
        self.meddled_with(path)

    def touch_files(self):
        self.our_file().touch()
        self.pick([*self.study.raw.rglob("*.*")]).touch()

    def plant_a_file(self):
        path = self.our_file()
        if self.random.random() < 0.6:
            self.meddled_with(path)
        else:
            path = path.with_name(f"notes-{len(self.planted)}.txt")
        self.planted.append(f"The user's file {len(self.planted)}".encode())
        path.write_bytes(self.planted[-1])

    def copy_the_tree(self):
        self.study = self.study.copy(self.study.out.parent / "copy")

    def pick_one(self, *events):
        (event := events[self.random.integers(len(events))])()
        return event.__name__

    def step(self):
        return self.pick_one(
            self.run,
            self.run_everyone,
            self.kill_a_subject,
            self.kill_the_group,
            self.add_or_replace_a_subject,
            self.remove_a_subject,
            self.change_a_flag,
            self.damage_a_file,
            self.delete_a_file,
            self.touch_files,
            self.plant_a_file,
            self.copy_the_tree,
        )

    def is_fresh(self, summaries, fresh):
        labels = [name.removeprefix("sub-") for name in summaries["participant_id"].unique()]
        seeds = {label: self.seeds[label] for label in labels}
        flags = set.intersection(*(self.flags[label] for label in labels))
        return any(summaries.equals(fresh(seeds, flag)) for flag in flags)

    def reasons_to_refuse(self):
        present = self.seeds.keys() & self.flags.keys()
        spoiled = self.spoiled & {*present, "tpl-MNI152NLin2009cAsym"}
        reasons = {
            "not as they were written": spoiled,
            "has changed since it was processed": spoiled,
            "is damaged": spoiled,
            "is not valid JSON": spoiled,
            "holds nothing for the atlas": spoiled,
            "differ in minimum_coverage": len({f for n in present for f in self.flags[n]}) > 1,
            "no finished subject": not present - self.doubtful,
        }
        return [reason for reason, holds_now in reasons.items() if holds_now]

    def check(self, fresh, said):
        """Returns whether the group level gave a result."""
        study = self.study
        with suppress(ValueError):
            stored = Study(study.out).group_table("summaries")
            assert self.spoiled or self.is_fresh(stored, fresh)
        said()
        if code := study.group():
            message = said()
            assert any(reason in message for reason in self.reasons_to_refuse()), message
        else:
            used = {name.removeprefix("sub-") for name in study.used()}
            assert (self.seeds.keys() & self.flags.keys()) - self.doubtful <= used
            assert {f"sub-{label}" for label in self.seeds.keys() - used} <= study.left_out().keys()
            assert self.is_fresh(table(study.out / "group/summaries.tsv"), fresh)
        assert all(holds(study.out, content) for content in self.planted)
        return code == 0


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 20))]
)
def test_after_any_history_the_group_is_fresh_or_refused(study, seed, fresh, said, record_property):
    history, outcomes = History(study, np.random.default_rng(seed)), []
    for _ in range(15):
        print(history.step())
        outcomes.append(history.check(fresh, said))
    record_property("results given", sum(outcomes))
    history.run_everyone()
    assert history.check(fresh, said)
    assert history.study.used() == [f"sub-{label}" for label in sorted(history.seeds)]
