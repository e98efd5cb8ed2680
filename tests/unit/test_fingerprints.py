"""Which edits to the source change a step's fingerprint."""

import json
import subprocess
import sys

import pytest

from fcsc_bids.pipeline.engine import fingerprint
from fcsc_bids.pipeline.engine.step import all_steps
from tests.support.source import SourceCopy

STEPS = """
import toy.checks
from toy import kernels
from . import relative
from toy.science import Model, halve

def uses_function(x): return halve(x)
def uses_kernel(x): return kernels.outer(x)
def uses_method(x): return Model().fit(x)
def uses_checks(out, x): return toy.checks.checked(out, x)
def uses_relative(x): return relative.outer(x)
"""
SCIENCE = '''
import numpy as np

DIVISOR = 2

def halve(x: float) -> float:
    """Half."""
    return np.divide(x, DIVISOR)

def triple(x):
    return x + x + x

def unused(x):
    return x + 10

class Model:
    rate = 0.1
    def fit(self, x): return self._step(x)
    def _step(self, x): return x - self.rate
    def plot(self): return "picture"
'''
KERNELS = """
from fcsc_bids.threads import kernel
from toy.parts import inner

@kernel
def outer(x): return inner(x)
"""
PARTS = """
from fcsc_bids.threads import inlined

@inlined
def inner(x): return 3 * x
"""
RELATIVE = """
from .science import triple

def outer(x): return triple(x)
"""
CHECKS = """
from fcsc_bids.errors import DataError, TooLittleDataError
from fcsc_bids.findings import counted, note

REMEDY = "Retry."

def fit(x): return x * 7
def summary(x): return f"A mean of {x:.2f} was found."

class Run:
    def repair(self): return 11

def checked(out, x, metric="NCC"):
    if x < 0:
        raise DataError("looks negative", REMEDY)
    if x > 50:
        size = "huge"
        seen = f"Size: {size}"
        note("warning", seen, "Kept.")
    repaired, mode = Run().repair(), "nearest"
    note("info", f"{repaired} {mode}", "")
    out.describe(f"It took {fit(x)} rounds.")
    out.flag(help="rounds")
    out.quality("tsnr", "Lowest tSNR", at_least=13)
    return f"-m {metric} -n 40x20 -i in out", "fa is md".split(), mode, summary(x)
"""
FILES = {
    "__init__": "",
    "steps": STEPS,
    "science": SCIENCE,
    "kernels": KERNELS,
    "parts": PARTS,
    "relative": RELATIVE,
    "checks": CHECKS,
}
EDITS = [
    ("np.divide", "np.multiply", {"uses_function"}),
    ("DIVISOR = 2", "DIVISOR = 3", {"uses_function"}),
    ("import numpy as np", "import numpy.ma as np", {"uses_function"}),
    ("3 * x", "4 * x", {"uses_kernel"}),
    ("x - self.rate", "x + self.rate", {"uses_method"}),
    ("rate = 0.1", "rate = 0.2", {"uses_method"}),
    ('"""Half."""', '"""One half."""  # of it', set()),
    ("x: float", "x: int", set()),
    ("x + 10", "x + 11", set()),
    ('"picture"', '"figure"', set()),
    ("x + x + x", "x + x - x", {"uses_relative"}),
    ("looks negative", "is under 0", set()),
    ('"Retry."', '"Again"', set()),
    ('"huge"', '"large"', set()),
    ('"Kept."', "f\"Kept: {counted(x, 'voxel')}, {x.max()}\"", set()),
    ("It took", "There were", set()),
    ("A mean of {x:.2f} was found.", "The mean was {x:.1f}.", set()),
    ('help="rounds"', 'help="passes"', set()),
    ("Lowest tSNR", "Least tSNR", set()),
    ("at_least=13", "at_least=14", {"uses_checks"}),
    ("x < 0", "x < 1", {"uses_checks"}),
    ("raise DataError", "raise TooLittleDataError", {"uses_checks"}),
    ("x * 7", "x * 8", {"uses_checks"}),
    ("return 11", "return 12", {"uses_checks"}),
    ('"nearest"', '"linear"', {"uses_checks"}),
    ("40x20", "40x30", {"uses_checks"}),
    ("fa is md", "fa is rd", {"uses_checks"}),
]
# One process reads every copy, and forgets the last before the next.
PRINT = """
import importlib, json, sys
from fcsc_bids.pipeline.engine import fingerprint

found = []
for folder in sys.argv[1:]:
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    for function in vars(fingerprint).values():
        getattr(function, "cache_clear", bool)()
    sys.path.insert(0, folder)
    steps = vars(importlib.import_module("toy.steps"))
    found.append({n: fingerprint.code_fingerprint(f) for n, f in steps.items() if "uses" in n})
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def fingerprints(tmp_path_factory):
    """Of the unedited package, and then after each of `EDITS`."""
    folders = []
    for old, new, _ in [("", "", None), *EDITS]:
        folders.append(tmp_path_factory.mktemp("edit"))
        (package := folders[-1] / "toy").mkdir()
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (package / f"{name}.py").write_text(text.replace(old, new))
    return json.loads(subprocess.check_output([sys.executable, "-c", PRINT, *folders]))


@pytest.mark.parametrize("edit", EDITS, ids=lambda edit: edit[1])
def test_an_edit_changes_exactly_the_steps_that_can_run_it(fingerprints, edit):
    before, after = fingerprints[0], fingerprints[1 + EDITS.index(edit)]
    assert {name for name in before if before[name] != after[name]} == edit[2]


def _of_every_step():
    ours = (step for step in all_steps() if step.function.__module__.startswith("fcsc_bids"))
    return {step.kind: fingerprint.code_fingerprint.__wrapped__(step.function) for step in ours}


@pytest.mark.parametrize(
    ("library", "change", "reruns"),
    [("picsl-greedy", "9{}", True), ("picsl-greedy", "{}.1", False), ("numpy", "9{}", False)],
)
def test_a_feature_release_of_a_methods_library_is_a_new_method(
    monkeypatch, library, change, reruns
):
    before, installed = _of_every_step(), fingerprint._version
    monkeypatch.setattr(
        fingerprint, "_version", lambda n: (change if n == library else "{}").format(installed(n))
    )
    changed = {kind for kind, code in _of_every_step().items() if code != before[kind]}
    assert ({"anat", "bold", "dwi"} <= changed) if reruns else not changed
    assert not changed & {"events", "tensor"}


UPGRADED_MID_JOB = """
import json, pathlib, sys
from fcsc_bids.pipeline.engine.fingerprint import code_fingerprint
from fcsc_bids.pipeline.engine.step import all_steps

steps, path = all_steps(), pathlib.Path(sys.modules["fcsc_bids.formats.images"].__file__)
path.write_text(path.read_text() + "\\nprint(2)\\n")
print(json.dumps({step.kind: code_fingerprint(step.function) for step in steps}))
"""


def test_neither_rewording_nor_an_upgrade_in_mid_job_changes_a_real_step(tmp_path):
    source = SourceCopy(tmp_path)
    source.replace(
        "formats/text.py", '"is empty", "Copy or convert it again."', '"holds nothing", ""'
    )
    source.replace("formats/text.py", "Save it as text: TSV", "Save it as TSV")
    command = [sys.executable, "-P", "-c", UPGRADED_MID_JOB]
    assert json.loads(subprocess.check_output(command, env=source.env)) == _of_every_step()
