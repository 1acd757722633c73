"""Which of a table's rows are readings. The others are blank, comments, the header again, or cut off."""

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from kalmanrt_logs.text.numbers import ABSENT
from kalmanrt_logs.text.source import Source
from kalmanrt_logs.text.table import Row, Table

_REMEMBERED, _FEW, _MANY = 200, 5, 30  # rows, against which the last is judged
_SECTION = re.compile(r"\[[A-Za-z ]+\]")  # as [data] in a VBO file
_FRACTION = re.compile(r"[.,](\d*)")


def reading_rows(
    table: Table, source: Source, indices: Mapping[str, int], warn: Callable[[str], None]
) -> Iterator[Row]:
    """Each has as many cells as the header has names, or a fault."""
    rows = _filled(table, indices, source.name, warn)
    last = len(table.header) - 1
    above: deque[str] = deque(maxlen=_REMEMBERED)
    for row in rows:
        if row.fault:
            is_cut = row.may_be_cut and (
                row.line == source.unended_line if source.is_pipe else next(rows, None) is None
            )
        elif table.delimiter != "json" and last != indices.get("track"):
            cell = row.cells[last].strip()
            is_cut = row.line == source.unended_line and _is_stump(cell, above)
            above.append(cell)
        else:
            is_cut = False
        # An absent value does no harm, but an absent time does.
        is_lost = is_cut and bool(row.fault or last == indices.get("time") or (cell and last in indices.values()))
        if is_cut:
            source.losses.add(f"line {row.line}", "the last line is cut off", amount=is_lost, unit="line")
        if not is_lost:
            yield row


def _filled(table: Table, indices: Mapping[str, int], name: str, warn: Callable[[str], None]) -> Iterator[Row]:
    header, width, plain = table.header, 0, -1
    named = max(at + 1 for at, text in enumerate(header) if text)
    label = indices.get("time", indices.get("track"))
    blanks: list[Row] = []
    has_warned = False
    for row in table.rows:
        cells = row.cells
        if row.fault:
            yield row
            continue
        if len(cells) == plain and cells[0][:1].isdigit() and cells[label or 0][:1].isdigit() and not blanks:
            yield row  # as nearly every row is, so none of the tests below is worth its time
            continue
        first = cells[0].strip() if cells else ""
        if not first and not any(map(str.strip, cells)):
            # Delimiters alone are a reading with all absent, unless the log's rows have times or tracks.
            if len(cells) >= named and label is None:
                yield Row(row.line, [""] * len(header))
            elif len(header) == 1 and width:
                blanks.append(Row(row.line, [""]))
            continue
        if len(cells) == 1 < len(header) and _SECTION.fullmatch(first):
            continue
        if first[:1] == "#" and (len(cells) != len(header) or (first[:2] == "# " and indices.get("track") != 0)):
            continue
        if first.lstrip("\ufeff") == header[0] and [cell.strip() for cell in cells[1:]] == header[1:]:
            continue
        if blanks:  # how a file of one column spells an absent value
            if not has_warned:
                warn(
                    f"{name}, line {blanks[0].line}: in a log of one column, a blank line counts as an absent reading."
                )
            has_warned = True
            yield from blanks
            blanks.clear()
        # A delimiter may end the header, or every row.
        if not width and len(cells) >= named and not any(map(str.strip, cells[len(header) :])):
            width = len(cells)
            plain = width if width == len(header) and not header[0][:1].isdigit() else -1
        if len(cells) == width == len(header):
            # A row of units or of notes says nothing in any column that is read.
            is_void = label is not None and cells[label].strip().casefold() in ABSENT
            if not (is_void and all(cells[index].strip().casefold() in ABSENT for index in indices.values())):
                yield row
        elif len(cells) == width and not any(map(str.strip, cells[len(header) :])):
            yield Row(row.line, (cells + [""] * len(header))[: len(header)])
        else:
            is_short = len(cells) < (width or named)
            yield Row(row.line, [], f"{len(cells)} cells under {len(header)} column names", is_short)


def _is_stump(cell: str, above: Sequence[str]) -> bool:
    """Whether the last cell of a file with no last line end has lost its end. Many sound files have no such end."""
    if re.fullmatch(r"[+-]?[\d.,]+[eE][+-]?|[+-]?[.,]|\+|N|Na|N/|nul?", cell):
        return True
    filled = [text for text in above if text]
    if len(filled) < _FEW or (not cell and (len(filled) < len(above) or len(filled) < _MANY)):
        return False
    if all(":" in text for text in filled):
        return len(cell) < min(map(len, filled))
    if not all(part[-1:].isdigit() for part in (*filled, cell.rstrip(".,-") or "0")) or "e" in cell.lower():
        return False
    *theirs, digits = (len(match[1]) if (match := _FRACTION.search(text)) else 0 for text in (*filled, cell))
    is_fixed = len(theirs) >= _MANY and min(theirs) == max(theirs)
    return digits < min(theirs) - (0 if is_fixed else 2)
