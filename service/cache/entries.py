"""The stored form of a reply: a version mark, a CRC-32, a line of headers in JSON, and the body."""

import zlib
from collections.abc import Iterable

import orjson

from service.formats import Content

_MARK = b"ambit-reply-1\n"
_START = len(_MARK) + 4


def encode(key: str, content: Content) -> bytes:
    pieces = [orjson.dumps(dict(content.headers)), b"\n", *content.pieces]
    return b"".join([_head(key, pieces), *pieces])


def decode(key: str, entry: bytes) -> Content | None:
    """None if the entry is damaged, was stored under another key, or is of another version."""
    view = memoryview(entry)
    if entry[:_START] != _head(key, [view[_START:]]):
        return None
    end_of_headers = entry.index(b"\n", _START)
    return Content([view[end_of_headers + 1 :]], orjson.loads(view[_START:end_of_headers]))


def _head(key: str, pieces: Iterable[bytes | memoryview]) -> bytes:
    checksum = zlib.crc32(key.encode())
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return _MARK + checksum.to_bytes(4)
