"""Whether a file can be read, and writing that is never seen half done."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fcsc_bids.errors import ExitCode, UserError


def lacks_content(path: Path) -> bool:
    """Whether a file is a link or a placeholder whose content git-annex or Git LFS has dropped."""
    try:
        with path.open("rb") as file:
            return file.read(24).startswith((b"/annex/objects", b"version https://git-lfs"))
    except OSError:
        return path.is_symlink() and not os.path.exists(path)  # noqa: PTH110 - pathlib's may raise


def require_file(path: Path) -> None:
    """Tell apart a file that is missing, a link with no content, and a file that is empty."""
    missing = ExitCode.MISSING_INPUT
    if path.is_symlink() and not path.exists():
        remedy = "In a DataLad dataset, fetch it with `datalad get`."
        raise UserError(path, "is a link to content that is not there", remedy, missing)
    if not path.exists():
        raise UserError(path, "does not exist", "Check the path.", missing)
    if not path.is_file():
        raise UserError(path, "is not a file", "Give the path of the file itself.", missing)
    if not os.access(path, os.R_OK):
        raise UserError(path, "cannot be read", "Check its permissions.", missing)
    if path.stat().st_size == 0:
        raise UserError(path, "is empty", "Copy or convert it again.")
    if lacks_content(path):
        remedy = "Fetch it with `datalad get` or `git lfs pull`."
        raise UserError(path, "is a placeholder for content that is not there", remedy, missing)


def make_folder(path: Path) -> None:
    """Create a folder for results, or say why that is not possible."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        fault = f"cannot be used as a folder for results ({error.strerror})"
        raise UserError(path, fault, "Choose another.", ExitCode.CANNOT_CREATE) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which becomes `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def content_hash(path: Path) -> str:
    """SHA-256, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
