"""A copy of the package, to edit and then to run."""

import ast
import os
import re
import shutil
from pathlib import Path

import fcsc_bids

GUIDE = Path(__file__).parents[2] / "CONTRIBUTING.md"


class SourceCopy:
    def __init__(self, folder):
        """Compiled kernels are copied too: an edit must not be hidden by them."""
        self.folder = folder
        shutil.copytree(Path(fcsc_bids.__file__).parent, folder / "fcsc_bids")

    @property
    def env(self):
        """For a command that is to run the copy."""
        return os.environ | {"PYTHONPATH": str(self.folder)}

    def follow_the_guide(self):
        """Add the method of CONTRIBUTING.md, in its three files."""
        method, feature, name = re.findall(r"(?s)```python\n(.*?)```", GUIDE.read_text())
        (self.folder / "fcsc_bids/functional/tsnr.py").write_text(method)
        (self.folder / "fcsc_bids/features/tsnr.py").write_text(feature)
        self.replace("api/__init__.py", "\n__all__ = [", f"{name}\n__all__ = ['tsnr',")

    def replace(self, relative, old, new):
        text = (path := self.folder / "fcsc_bids" / relative).read_text()
        assert text.count(old) == 1, f"{relative} has changed: choose another edit"
        path.write_text(text.replace(old, new))

    def begin_with(self, relative, function, statement):
        """Put a statement first in a function, after its docstring."""
        text = (path := self.folder / "fcsc_bids" / relative).read_text()
        (node,) = (n for n in ast.parse(text).body if getattr(n, "name", "") == function)
        first, lines = node.body[ast.get_docstring(node) is not None], text.splitlines(True)
        lines.insert(first.lineno - 1, f"    {statement}\n")
        path.write_text("".join(lines))
