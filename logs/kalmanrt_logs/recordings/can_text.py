"""CAN frames in text. python-can parses each line, and is kept from those that it would stop at or misread."""

import logging
import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain
from typing import Any

import can

from kalmanrt_logs.text.source import Source

logging.getLogger("can.io").setLevel(logging.ERROR)  # it prints a line for each that it skips
_EVENT = re.compile(r"\s*(\d+\.\d+)(\s.*)", re.DOTALL)
_ASC_WORDS = re.compile(r"(?i)\s*(//|date |base |(no )?internal |begin |end |$)")
_ERROR_FRAME = re.compile(r"\s[23][0-9A-Fa-f]{7}#")


def text_frames(source: Source) -> Iterator[can.Message]:
    lines = source.lines()
    first = next(line for line in lines if line.strip())
    kind, header = first.lstrip()[0], [first]
    body: Iterator[str]
    if kind == "(":
        header, body = [], (line for line in chain([first], lines) if not _ERROR_FRAME.search(line))
    elif kind == "d":
        header = [next(line for line in lines if line.strip()), "internal events logged\n"]
        body = _asc_events(lines, source, "relative" in header[0])
    else:
        while kind == ";" and (line := next(lines, "")).lstrip().startswith(";"):
            header.append(line)
        body = (own for own in chain([line] if kind == ";" else [], lines) if own.strip())
    readers: dict[str, Any] = {"(": can.CanutilsLogReader, "d": can.ASCReader, ";": can.TRCReader, "t": can.CSVReader}
    file = _Lines(body)
    while not file.has_ended:
        file.header, count = list(header), file.count
        try:
            for frame in readers[kind](file):
                if source.unended_line and not len(frame.data) == frame.dlc >= (8 if kind == "(" else 1):
                    # It may be whole. If it is not, it will not fit its message.
                    source.losses.add(f"line {source.number}", "the last line is cut off", unit="line", amount=0)
                    if len(frame.data) != frame.dlc or re.search(r"#(..)*.$", file.line):
                        continue
                file.has_given = True
                if kind == "d":
                    frame.channel += 1  # as the file counts
                yield frame
        except (ValueError, IndexError, KeyError):
            if file.count == count:  # the fault is the header's
                raise
            cause = "the last line is cut off" if source.unended_line else "the line is no frame"
            source.losses.add(f"line {source.number}", cause, unit="line")
            file.has_given = True
    if source.unended_line and not (file.has_given or (kind == "d" and not _EVENT.match(file.line))):
        source.losses.add(f"line {source.number}", "the last line is cut off", unit="line")


def _asc_events(lines: Iterator[str], source: Source, is_relative: bool) -> Iterator[str]:
    """A relative stamp counts from the event before, whether that is a frame or not."""
    time, is_open, holes = Decimal(0), False, source.holes
    for line in lines:
        if event := _EVENT.match(line):
            time = time + Decimal(event[1]) if is_relative else time
            if " TxRq " not in line:  # a request to send, which the frame itself follows
                yield f"{time:.9f}{event[2]}" if is_relative else line
        elif words := _ASC_WORDS.match(line):
            is_open = {"begin ": True, "end ": False}.get(words[1].lower(), is_open)
        else:
            source.losses.add(f"line {source.number}", "the line is cut off or garbled", unit="line")
            holes -= 1
        if is_relative and source.holes > holes:
            where = f"line {source.number}"
            source.losses.add(where, "the later times count from there", amount=sum(1 for _ in lines), unit="line")
            return
    if is_open:
        source.losses.add(f"line {source.number}", "the file is cut off, and whatever followed is lost", amount=0)


class _Lines:
    """Enough of a text file for python-can's readers. Each new reader is given the `header` again."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self.header, self.line = lines, list[str](), ""
        self.count, self.has_ended, self.has_given = 0, False, True

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        if self.header:
            return self.header.pop(0)
        if (line := next(self._lines, None)) is None:
            self.has_ended = True
            raise StopIteration
        self.line, self.count, self.has_given = line, self.count + 1, False
        return line

    def read(self) -> str:
        return "".join(self)

    write = read  # python-can asks only that a file has both

    def close(self) -> None:
        self.has_ended = True
