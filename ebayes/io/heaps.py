"""A check of HDF5's global heaps, which hold a file's text and have no checksum of their own.

HDF5 steps through a heap by each object's stated size. At a size of zero, as in a zeroed sector, it
never stops, and cannot be interrupted. The layout is that of the HDF5 File Format Specification.
"""

import struct
from typing import Any

_SIGNATURE = b"GCOL\x01\x00\x00\x00"
_OBJECT = struct.Struct("<H6xQ")  # its number and its size; a heap's own header is as long


def check_heaps(content: Any) -> None:
    """Raises a ValueError unless the objects of each heap fill it. `content` is a file's bytes."""
    start = content.find(_SIGNATURE)
    while start >= 0:
        at, end = start + _OBJECT.size, start + _OBJECT.unpack_from(content, start)[1]
        if not at < end <= len(content):
            raise ValueError("a heap does not fit in the file")
        while at + _OBJECT.size <= end:
            number, size = _OBJECT.unpack_from(content, at)
            # Object 0 is the free space, whose size counts its header. Others fill whole words.
            at += _OBJECT.size + -(-size // 8) * 8 if number else size
            if at > end or (not number and at < end):
                raise ValueError("a heap is damaged")
        start = content.find(_SIGNATURE, end)
