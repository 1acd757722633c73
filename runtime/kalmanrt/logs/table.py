"""A log's text as rows of cells: from a file or a pipe, in CSV or JSON lines."""

import codecs
import csv
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from kalmanrt.errors import LogError
from kalmanrt.logs.json_lines import Columns, Row, json_rows

PIPE = Path("-")


def read_table(path: Path, columns: Columns) -> Iterator[Row]:
    """The rows, the header first. A blank line has no cells. `columns` makes a header for JSON lines."""
    name = source_name(path)
    try:
        raw: Any
        with nullcontext(sys.stdin.buffer) if path == PIPE else path.open("rb") as raw:
            is_utf16 = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # On a pipe a garbled byte spoils its own line alone.
            errors = "replace" if path == PIPE else "strict"
            lines = io.TextIOWrapper(raw, "utf-16" if is_utf16 else "utf-8-sig", errors, newline="")
            opening = _up_to_text(lines)
            if "".join(opening).lstrip().startswith("{"):
                yield from json_rows(chain(opening, lines), columns)
            elif path == PIPE:  # and so does an unclosed quote
                for number, line in enumerate(chain(opening, lines), 1):
                    yield next(_csv_rows([line]))._replace(line=number)
            else:
                yield from _csv_rows(chain(opening, lines))
    except OSError as error:
        raise LogError(f"Cannot read the log {name}: {error.strerror}.") from None
    except UnicodeError:
        raise LogError(f"{name} is not UTF-8 or UTF-16 text. Save it as a UTF-8 CSV file.") from None


def source_name(path: Path) -> str:
    return "standard input" if path == PIPE else str(path)


def _up_to_text(lines: Iterator[str]) -> list[str]:
    opening = []
    for line in lines:
        opening.append(line)
        if line.strip():
            break
    return opening


def _csv_rows(lines: Iterator[str] | Sequence[str]) -> Iterator[Row]:
    reader = csv.reader(lines, strict=True, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, cells)
    except csv.Error as error:
        yield Row(reader.line_num, [], f"broken CSV ({error})")
