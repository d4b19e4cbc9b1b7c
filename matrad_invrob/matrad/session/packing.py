"""Compressing a variable of a MAT file on all cores, which Octave does slowly and in memory."""

import os
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

from zlib_ng import zlib_ng

from matrad_invrob.matrad.session.pool import cores

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of such an element
_BLOCK_BYTES = 2**22
_LEVEL = 2  # doses hardly shrink, and their indices do at any level
_TAG = struct.Struct("<II" if sys.byteorder == "little" else ">II")


def append_compressed(plain: Path, target: BinaryIO) -> None:
    """Add the one variable of a v6 file that this machine wrote to the end of a v7 file."""
    start = target.tell()
    target.write(_TAG.pack(_COMPRESSED, 0) + b"\x78\x5e")
    checksum, count = zlib_ng.adler32(b""), cores()
    with plain.open("rb") as source, ThreadPoolExecutor(count) as threads:
        source.seek(_HEADER_BYTES)
        while blocks := list(filter(None, (source.read(_BLOCK_BYTES) for _ in range(2 * count)))):
            for block, packed in zip(blocks, threads.map(_deflated, blocks), strict=True):
                checksum = zlib_ng.adler32(block, checksum)
                target.write(packed)
    target.write(_deflated(b"", zlib_ng.Z_FINISH) + checksum.to_bytes(4, "big"))
    size = target.tell() - start - _TAG.size
    target.seek(start)
    target.write(_TAG.pack(_COMPRESSED, size))
    target.seek(0, os.SEEK_END)


def _deflated(block: bytes, ending: int = zlib_ng.Z_SYNC_FLUSH) -> bytes:
    """Blocks that end on a whole byte, with no header, make one stream when they are joined."""
    packer = zlib_ng.compressobj(_LEVEL, zlib_ng.DEFLATED, -zlib_ng.MAX_WBITS)
    return packer.compress(block) + packer.flush(ending)
