"""A CSV file as rows of text, with their line numbers."""

import codecs
import csv
import io
from collections.abc import Iterator
from pathlib import Path

from kalmanrt.errors import LogError


def read_table(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, cells), the header first. A blank line has no cells."""
    try:
        with path.open("rb") as raw:
            is_utf16 = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(raw, "utf-16" if is_utf16 else "utf-8-sig", newline="")
            reader = csv.reader(text, strict=True, skipinitialspace=True)
            for cells in reader:
                yield reader.line_num, cells
    except OSError as error:
        raise LogError(f"Cannot read the log {path}: {error.strerror}.") from None
    except UnicodeError:
        raise LogError(f"{path} is not UTF-8 or UTF-16 text. Save it as a UTF-8 CSV file.") from None
    except csv.Error as error:
        raise LogError(f"{path}, line {reader.line_num}: broken CSV ({error}).") from None
