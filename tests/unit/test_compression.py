"""The same content packs to the same bytes."""

import gzip
import io

import numpy as np
import pytest
from isal import isal_zlib

from fcsc_bids.formats.compression import write_gzip


def _packed(*blocks):
    write_gzip(file := io.BytesIO(), blocks)
    return file.getvalue()


def test_the_bytes_do_not_depend_on_where_the_packer_lies_in_memory(monkeypatch):
    """Left to itself, ISA-L packs this in another way at about one address in 2,400."""
    start = np.random.default_rng(0).integers(256, size=40, dtype=np.uint8)
    content = np.concatenate([start, start[1:], np.zeros(600, np.uint8), start])
    packers, make = [], isal_zlib.compressobj

    def kept_alive(*arguments, **options):
        packers.append(make(*arguments, **options))
        return packers[-1]

    monkeypatch.setattr(isal_zlib, "compressobj", kept_alive)
    (packed,) = {_packed(content) for _ in range(6000)}
    assert gzip.decompress(packed) == content.tobytes()


@pytest.mark.parametrize("size", [1, 31, 32, 33, 34, 100_000])
def test_blocks_of_any_size_unpack_whole(size, random):
    blocks = [np.resize(random.integers(9, size=7, dtype=kind), size) for kind in ("u1", "i4")]
    assert gzip.decompress(_packed(*blocks)) == b"".join(block.tobytes() for block in blocks)
