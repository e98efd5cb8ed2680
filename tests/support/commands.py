"""Running the commands as a user would, and reading what they wrote with other libraries."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from fcsc_bids.cli import app, tools

BIN = Path(sys.executable).parent


def run_app(*arguments, expect=0):
    done = subprocess.run([BIN / "fcsc-bids", *map(str, arguments)], capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done.stderr


def call_app(*arguments):
    """In this process, which saves the start-up."""
    return app.main([str(argument) for argument in arguments])


def call_tool(*arguments, expect=0):
    assert tools.main([str(argument) for argument in arguments]) == expect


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


def results(root):
    """A hash of every file, but for the records, which hold times."""
    files = (
        p
        for p in sorted(Path(root).rglob("*"))
        if p.is_file() and "log" not in p.relative_to(root).parts
    )
    return {
        p.relative_to(root).as_posix(): hashlib.sha256(p.read_bytes()).hexdigest() for p in files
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
