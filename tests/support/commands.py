"""Running the commands as a user would, and reading what they wrote with other libraries."""

import hashlib
import json
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from fcsc_bids.cli import app, tools

BIN = Path(sys.executable).parent


def words(arguments):
    """Text is split at its spaces, as a shell would; a path or a number stays one word."""
    return [w for a in arguments for w in (shlex.split(a) if isinstance(a, str) else [str(a)])]


def start_app(*arguments, **options):
    command = [BIN / "fcsc-bids", *words(arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def run_app(*arguments, expect=0, **options):
    process = start_app(*arguments, **options)
    said = process.communicate()[1]
    assert "Traceback" not in said, said
    assert process.returncode == expect, said
    return said


def call_app(*arguments):
    """In this process, which saves the start-up."""
    return app.main(words(arguments))


def call_tool(*arguments, expect=0):
    assert tools.main(words(arguments)) == expect


def one(folder, pattern):
    (found,) = Path(folder).glob(pattern)
    return found


def table(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


def matrix(path):
    return table(path).iloc[:, 1:].to_numpy(dtype=float)


def voxels(path):
    return np.squeeze(nib.load(path).get_fdata())


def load_json(path):
    return json.loads(Path(path).read_text())


def record(root, owner, pattern):
    return load_json(one(Path(root) / owner / "log", f"{pattern}.json"))


def steps_run(console):
    """The steps that did work, from the console's lines."""
    return [
        line.split(" ", 1)[1].rpartition(": done")[0]
        for line in console.splitlines()
        if ": done in" in line
    ]


def results(root, pattern="sub-*/**/*"):
    """A hash of each file, but for the records, which hold times, and what was set aside."""
    found = {path.relative_to(root): path for path in root.glob(pattern) if path.is_file()}
    return {
        str(name): hashlib.sha256(path.read_bytes()).hexdigest()
        for name, path in found.items()
        if not {"log", "earlier"} & set(name.parts)
    }


def validator_errors(root):
    done = subprocess.run(
        [BIN / "bids-validator-deno", "--json", root], capture_output=True, text=True
    )
    return [
        issue
        for issue in json.loads(done.stdout)["issues"]["issues"]
        if issue["severity"] == "error"
    ]
