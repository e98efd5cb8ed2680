"""Giving one input to a tool and to the API, and gathering what each finds."""

import nibabel as nib
import numpy as np

from fcsc_bids.findings import collecting
from tests.support.commands import call_tool, load_json


def saved(folder, name, data, affine):
    """The path of a float image, and the image as nibabel loads it."""
    nib.Nifti1Image(np.float32(data), affine).to_filename(path := folder / f"{name}.nii.gz")
    return path, nib.load(path)


def tool_findings(name, output, *arguments):
    call_tool(name, *arguments, "--nprocs 1 -o", output)
    found = load_json(output / f"fcsc-{name}.json")["Findings"]
    return {(f["severity"], f["seen"], f["done"]) for f in found}


def api_findings(function, *arguments, **keywords):
    """The result, and the findings in the form of `tool_findings`."""
    with collecting() as found:
        result = function(*arguments, **keywords)
    return result, {(f.severity, f.seen, f.done) for f in found}


def assert_same(api, tool, *expected):
    """Both have the same findings, among which are these."""
    assert api == tool
    for words in expected:
        assert any(words in seen for _, seen, _ in api), words
