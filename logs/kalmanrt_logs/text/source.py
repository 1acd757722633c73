"""A log's bytes as lines of text: from a file or a pipe, compressed or not, in any usual encoding."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from kalmanrt.errors import LogError
from kalmanrt_logs.binary import BeforeHole
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.other_files import is_binary, other_kind
from kalmanrt_logs.stopping import StoppablePipe

PIPE = Path("-")
LONGEST_LINE = 1_000_000  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HOLE = "\0" * 64
_TABLES_ONLY = "Here a log is text, such as CSV, which may be compressed with gzip."


class Source:
    def __init__(self, path: Path, losses: Losses, content: bytes | None = None) -> None:
        """With `content`, `path` is only a name."""
        self._path, self.losses, self._content = path, losses, content
        self.is_pipe, self.name = path == PIPE and content is None, losses.name
        self.number = self.holes = 0  # of the latest line; and of runs of zeros so far
        self.unended_line = 0  # once it has been read, the number of a last line that has no line end
        self._file: Any = _standard_input() if self.is_pipe else None

    def share_read(self) -> float:
        if self._file.closed:
            return 1.0
        size = os.fstat(self._file.fileno()).st_size if self._file.seekable() else 0
        return float(self._file.tell() / size) if size else 0.0

    def begins_with(self, start: bytes) -> bool:
        """Of a pipe that has not been read yet."""
        return bool(self._file.peek(64).lstrip(codecs.BOM_UTF8 + b" \r\n").startswith(start))

    def lines(self, is_table: bool = False) -> Iterator[str]:
        """Bytes that are not UTF-8 come as surrogates: see `legacy_text`. A line that a hole has torn comes blank."""
        try:
            with self._opened() as self._file:
                read = partial(self._text(self._unpacked(), is_table).readline, LONGEST_LINE + 2)
                for self.number, line in enumerate(iter(read, ""), 1):
                    if "\0" in line and (_HOLE in line or line[-1] == "\0"):
                        yield from self._past_hole(line, read)
                    elif len(line) > LONGEST_LINE + 1:
                        raise LogError(f"{self.name}, line {self.number}: a line may have {LONGEST_LINE:,} characters.")
                    elif line[-1] == "\n":
                        yield line
                    elif line := line.rstrip("\x1a"):  # DOS's mark for the end
                        self.unended_line = self.number
                        yield line
        except EOFError:
            cause = "the rest was not read" if self.is_pipe else "the file is cut off, and whatever followed is lost"
            self.losses.add(f"after line {self.number}", cause, amount=0)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise LogError(f"{self.name} is damaged after line {self.number}: {error}.") from None
        except OSError as error:
            raise LogError(f"Cannot read the log {self.name}: {error.strerror}.") from None

    def _past_hole(self, line: str, read: Callable[[], str]) -> Iterator[str]:
        """Zeros are what a power cut leaves. The text on either side of them is of different lines."""
        lost, self.holes = len(line), self.holes + 1
        while line[-1] != "\n" and (more := read()):
            lost, line = lost + len(more), more
        cause = "the file is damaged" if line[-1] == "\n" else "the file is cut off, and ends in zeros"
        self.losses.add(f"line {self.number}", cause, amount=lost, unit="byte")
        yield from ["\n"] * (line[-1] == "\n")

    def _opened(self) -> AbstractContextManager[Any]:
        if self._content is not None:
            return io.BufferedReader(io.BytesIO(self._content))
        return nullcontext(self._file) if self.is_pipe else self._path.open("rb")

    def _unpacked(self) -> Any:
        if not self._file.peek(2).startswith(b"\x1f\x8b"):
            return self._file
        return gzip.GzipFile(fileobj=BeforeHole(self._file) if self._file.seekable() else self._file)

    def _text(self, raw: Any, is_table: bool) -> io.TextIOWrapper:
        head = raw.peek(4096)[:4096]
        if kind := other_kind(head) or ("a Parquet file" if head.startswith(b"PAR1") else None):
            is_readable = kind.startswith(("a zip", "a Parquet"))  # though not from a stream
            raise LogError(f"{self.name} is {kind}{f'. {_TABLES_ONLY}' if is_readable else ', and no log.'}")
        is_wide = len(head) > 1 and (any(head[:200:2]) != any(head[1:200:2]) or re.match(b"(.\0){4}|(\0.){4}", head))
        unmarked = ("utf-16-be" if head[:1] == b"\0" else "utf-16-le") if is_wide else "utf-8-sig"
        encoding = _MARKS.get(head[:4]) or _MARKS.get(head[:2]) or unmarked
        sample = head if encoding == "utf-8-sig" else head.decode(encoding, "ignore").encode()
        if is_table and is_binary(sample):
            raise LogError(f"{self.name} is no log: it is not text, nor in a format of recording that is read here.")
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        # Python's csv module on Windows is often made to end lines with \r\r\n.
        return io.TextIOWrapper(raw, encoding, errors, newline="\n" if b"\r\r\n" in head else None)


def _standard_input() -> Any:
    try:
        return io.BufferedReader(StoppablePipe(sys.stdin.fileno()), 1 << 16)
    except OSError:  # a notebook's, or a test's
        return sys.stdin.buffer


def legacy_text(text: str) -> str:
    """`text`, read as Windows-1252 if it was not UTF-8. Different bytes stay different characters."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raw = text.encode(errors="surrogateescape")
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    return text
