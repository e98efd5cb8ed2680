"""A file's content as a hash, which is computed again only when the file may have changed."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fcsc_bids.errors import UserError
from fcsc_bids.formats.files import content_hash
from fcsc_bids.formats.text import read_json, write_json

_SMALL_BYTES = 2**16  # hashing costs next to nothing, so no timestamp is trusted
_hashes: dict[str, str] = {}  # of the large files that this process has read, by `_state`


def _state(status: os.stat_result) -> str:
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@dataclass(frozen=True)
class Stamp:
    """A file's content, and the size and times that spare reading it again.

    `changed_ns` is the inode's change time, which no program can set back.
    """

    size: int
    modified_ns: int
    sha256: str
    changed_ns: int = 0

    @classmethod
    def of(cls, path: Path, known: "Stamp | None" = None) -> "Stamp":
        """The file's present stamp. It is empty if the file cannot be read."""
        try:
            status = path.stat()
            if status.st_size <= _SMALL_BYTES:
                return cls.trusting(path, content_hash(path))
            if known and known == cls.trusting(path, known.sha256):
                return known
            if (state := _state(status)) not in _hashes:
                _hashes[state] = content_hash(path)
            return cls(status.st_size, status.st_mtime_ns, _hashes[state], status.st_ctime_ns)
        except OSError:
            return cls(0, 0, "")

    @classmethod
    def trusting(cls, path: Path, sha256: str) -> "Stamp":
        """The stamp of a file whose hash is known, as when it has just been moved."""
        status = path.stat()
        if status.st_size <= _SMALL_BYTES:
            return cls(status.st_size, 0, sha256)
        return cls(status.st_size, status.st_mtime_ns, sha256, status.st_ctime_ns)

    def matches(self, path: Path, *, thorough: bool = True) -> bool:
        """Whether the file has this content. Unless `thorough`, a large one is judged by size."""
        if not thorough and self.size > _SMALL_BYTES:
            return path.is_file() and path.stat().st_size == self.size
        return Stamp.of(path, self).sha256 == self.sha256


def load_hashes(cache: Path) -> bool:
    """Take up what `save_hashes` wrote, so that a copied study is read through only once.

    Returns whether there was such a file.
    """
    with suppress(UserError):
        _hashes.update(read_json(cache))
        return True
    return False


def save_hashes(cache: Path) -> None:
    """Keep the hashes that this process had to compute. The file names no path."""
    if _hashes:
        write_json(cache, _hashes)
