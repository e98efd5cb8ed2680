"""Writing gzip on several cores.

Each block is deflated apart from the others and ends on a byte boundary, so that together they are
one ordinary stream (RFC 1951, section 3.2.4), which does not depend on the number of threads.
ISA-L's own threaded writer would not keep to the cores that a subject's steps share.
"""

import struct
from collections.abc import Iterable
from itertools import islice
from typing import IO

import numpy as np
from isal import isal_zlib

from fcsc_bids.arrays import Array
from fcsc_bids.cores import thread_map

# No name and no time: the same content must give the same file.
_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LEVEL, _BARE = 1, -isal_zlib.MAX_WBITS
_BLOCKS_A_THREAD = 4
_HISTORY_BYTES = 32


def _deflate(block: Array) -> tuple[Array, bytes]:
    """The block's bytes, and their deflated form, which depends on nothing else.

    When ISA-L starts with no history, its output varies with where its own state lies in memory.
    So the first bytes are stored as they are, and given to it as the history of the rest.
    """
    content = np.ravel(block, order="F").view(np.uint8)
    history = content[:_HISTORY_BYTES].tobytes()
    stored = struct.pack("<BHH", 0, len(history), len(history) ^ 0xFFFF) + history
    packer = isal_zlib.compressobj(_LEVEL, wbits=_BARE, zdict=history)
    rest = packer.compress(content[_HISTORY_BYTES:].data)
    return content, b"".join([stored, rest, packer.flush(isal_zlib.Z_FULL_FLUSH)])


def write_gzip(file: IO[bytes], blocks: Iterable[Array], *, threads: int = 1) -> None:
    """The bytes of each block in turn, in Fortran order. Only a few are held at a time."""
    waiting, checksum, length = iter(blocks), 0, 0
    file.write(_HEADER)
    while batch := list(islice(waiting, _BLOCKS_A_THREAD * threads)):
        for content, packed in thread_map(_deflate, batch, threads):
            checksum, length = isal_zlib.crc32(content.data, checksum), length + content.nbytes
            file.write(packed)
    file.write(isal_zlib.compressobj(_LEVEL, wbits=_BARE).flush())
    file.write(struct.pack("<II", checksum, length % 2**32))
