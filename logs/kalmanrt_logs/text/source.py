"""A log's bytes as lines of text: from a file or a pipe, compressed or not, in any usual encoding."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from kalmanrt.errors import LogError

PIPE = Path("-")
LONGEST_LINE = 1_000_000  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {b"PK\x03\x04": "a zip archive or a workbook", b"\xd0\xcf\x11\xe0": "a workbook", b"PAR1": "a Parquet file"}


class Source:
    def __init__(self, path: Path, warn: Callable[[str], None], content: bytes | None = None) -> None:
        """With `content`, `path` is only a name."""
        self._path, self._warn, self._content = path, warn, content
        self.is_pipe = path == PIPE and content is None
        self.name = "standard input" if self.is_pipe else str(path)
        self.unended_line = 0  # once it has been read, the number of a last line that has no line end
        self._file: Any = None

    def share_read(self) -> float:
        if self._file.closed:
            return 1.0
        size = os.fstat(self._file.fileno()).st_size
        return float(self._file.tell() / size) if size and self._file.seekable() else 0.0

    def begins_with(self, start: bytes) -> bool:
        """Of a pipe that has not been read yet."""
        with self._opened() as file:
            return bool(file.peek(64).lstrip(codecs.BOM_UTF8 + b" \r\n").startswith(start))

    def lines(self) -> Iterator[str]:
        """Bytes that are not UTF-8 come as surrogates: see `legacy_text`."""
        number = 0
        try:
            with self._opened() as self._file:
                is_compressed = self._file.peek(2).startswith(b"\x1f\x8b")
                text = self._text(gzip.GzipFile(fileobj=self._file) if is_compressed else self._file)
                for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE + 2), ""), 1):
                    if len(line) > LONGEST_LINE + 1:
                        raise LogError(f"{self.name}, line {number}: a line may have {LONGEST_LINE:,} characters.")
                    if line[-1] != "\n":
                        self.unended_line = number
                        line = line.rstrip("\0\x1a")  # what a power cut leaves, and DOS's mark for the end
                    if line:
                        yield line
        except EOFError:
            self._warn(f"{self.name} is cut off after line {number}.")
        except (gzip.BadGzipFile, zlib.error) as error:
            raise LogError(f"{self.name} is damaged after line {number}: {error}.") from None
        except OSError as error:
            raise LogError(f"Cannot read the log {self.name}: {error.strerror}.") from None

    def _opened(self) -> AbstractContextManager[Any]:
        if self._content is not None:
            return io.BufferedReader(io.BytesIO(self._content))
        return nullcontext(sys.stdin.buffer) if self.is_pipe else self._path.open("rb")

    def _text(self, raw: Any) -> io.TextIOWrapper:
        head = raw.peek(4096)
        if kind := _NOT_TEXT.get(head[:4]):
            raise LogError(f"{self.name} is {kind}. Save the log as CSV, which may be compressed with gzip.")
        unmarked = "utf-16-be" if head[:1] == b"\0" else "utf-16-le" if head[1:2] == b"\0" else "utf-8-sig"
        encoding = _MARKS.get(head[:4]) or _MARKS.get(head[:2]) or unmarked
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        # Python's csv module on Windows is often made to end lines with \r\r\n.
        return io.TextIOWrapper(raw, encoding, errors, newline="\n" if b"\r\r\n" in head else None)


def legacy_text(text: str) -> str:
    """`text`, read as Windows-1252 if it was not UTF-8. Different bytes stay different characters."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raw = text.encode(errors="surrogateescape")
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    return text
