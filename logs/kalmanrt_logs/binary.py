"""A file's bytes in flat memory, and the sound parts of one that is damaged.

A logger that loses power leaves a file that is cut off, or has zeros where its blocks were never written.
"""

import bz2
import io
import mmap
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from kalmanrt_logs.losses import Losses

Bytes = bytes | mmap.mmap
HOLE = bytes(512)  # a disk's sector. Compressed data has no such run
_BLOCK = 1 << 20
_LONGEST_HEADER = 32


def mapped(source: Path | BinaryIO) -> Bytes:
    if isinstance(source, Path):
        with source.open("rb") as file:
            return mapped(file)
    source.flush()
    return mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) if source.seek(0, 2) else b""


def release(data: Bytes) -> None:
    """The pages that have been read stop counting as this process's memory."""
    if isinstance(data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        data.madvise(mmap.MADV_DONTNEED)


def blocks(data: Bytes, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    stop = len(data) if stop is None else stop
    for first in range(start, stop, _BLOCK):
        yield data[first : min(first + _BLOCK, stop)]
        release(data)


def find(data: Bytes, pattern: bytes, start: int) -> int:
    """The first match from `start` on, or the length of `data`."""
    match = re.compile(pattern, re.DOTALL).search(data, start)
    return match.start() if match else len(data)


def sound_records(
    data: Bytes, at: int, stop: int, size_at: Callable[[int], int], resume: Callable[[int], int], losses: Losses
) -> Iterator[tuple[int, int, bool]]:
    """Each record's start and end, and whether it is whole. One that is not has been added to `losses`.

    `size_at` gives 0 where no record begins, and `resume` the next place at which one may. Damage that begins inside a
    record leaves its header intact, so a record is whole only if another follows it.
    """
    size, released, lost_from = size_at(at), at, None
    while at < stop:
        end = at + size
        following = size_at(end) if size and end < stop else 0
        if following or (size and (end == stop or (end < stop < end + _LONGEST_HEADER and any(data[end:stop])))):
            if lost_from is not None:
                losses.add_bytes(lost_from, at)
                lost_from = None
            yield at, end, True
            at, size = end, following
            if at - released > _BLOCK:
                release(data)
                released = at
            continue
        if size:
            yield at, min(end, stop), False
        lost_from, at = at if lost_from is None else lost_from, resume(at + 1)
        size = size_at(at) if at < stop else 0
    if lost_from is not None:
        losses.add_bytes(lost_from, stop, is_cut=True)


def before_hole(content: bytes) -> bytes:
    return content[:at] if (at := content.find(HOLE)) >= 0 else content


class BeforeHole(io.RawIOBase):
    """A compressed file that ends where a hole begins, since what would be unpacked from there on is wrong."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._has_ended = file, False

    def readinto(self, buffer: Any) -> int:
        start, content = self._file.tell(), b"" if self._has_ended else self._file.read(len(buffer) + len(HOLE))
        if len(kept := before_hole(content)) < min(len(content), len(buffer)):
            self._has_ended = True
        count = min(len(kept), len(buffer))
        buffer[:count] = kept[:count]
        self._file.seek(start + count)
        return count


def _decompressor(method: str) -> Any:
    if method == "zstd":
        import zstandard

        return zstandard.ZstdDecompressor().decompressobj()
    if method == "lz4":
        import lz4.frame

        return lz4.frame.LZ4FrameDecompressor()
    if method not in ("bz2", "zlib", "gzip"):
        raise ValueError(f"it is compressed with {method[:20]!r}")
    return bz2.BZ2Decompressor() if method == "bz2" else zlib.decompressobj(15 if method == "zlib" else 31)


def decompressed(method: str, content: bytes) -> tuple[bytes, bool]:
    """All of it and True; or False, and what can be trusted: that is the part before a cut or a hole."""
    whole, start = _decompressor(method), _decompressor(method)
    try:
        # A method with no checksum would take a hole for data.
        if (method in ("bz2", "zlib") or HOLE not in content) and (found := whole.decompress(content), whole.eof)[1]:
            return found, True
    except Exception:  # each library has errors of its own
        pass
    try:
        return start.decompress(before_hole(content).rstrip(b"\0")), False
    except Exception:
        return b"", False


def unpacked(data: Bytes, method: str, losses: Losses) -> Any:
    """A named temporary file with the content of a compressed one, up to any cut or hole."""
    file, stream = tempfile.NamedTemporaryFile(), _decompressor(method)  # noqa: SIM115
    stop = at if (at := data.find(HOLE)) >= 0 else len(data)
    for first in range(0, stop, 16384):  # small pieces, as each may grow a thousandfold
        piece = data[first : min(first + 16384, stop)]
        while piece:
            stream = _decompressor(method) if stream.eof else stream
            file.write(stream.decompress(piece))
            piece = stream.unused_data if stream.eof else b""
        release(data)
    if not stream.eof:
        losses.add_bytes(stop, len(data), is_cut=True)
    file.flush()
    return file
