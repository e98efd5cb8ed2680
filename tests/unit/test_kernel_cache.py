"""Kernels that an earlier version of the source left in the cache."""

import os
import subprocess
import sys

MODULE = """
from typing import NamedTuple
from fcsc_bids.threads import kernel

class {name}(NamedTuple):
    x: int

@kernel
def doubled(given):
    return 2 * given.x

print(doubled({name}(4)))
"""


def test_a_kernel_runs_after_the_type_of_its_argument_is_renamed(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    for name in ("Before", "Afterwards"):
        (tmp_path / "edited.py").write_text(MODULE.format(name=name))
        command = [sys.executable, "-c", "import edited"]
        assert subprocess.check_output(command, cwd=tmp_path, env=environment).strip() == b"8"
