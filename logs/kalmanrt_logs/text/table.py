"""A log's lines as a header and rows of cells. The header is the line that has the model's names."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from kalmanrt.errors import LogError, quoted
from kalmanrt.units import is_known
from kalmanrt_logs.text.headers import Headers
from kalmanrt_logs.text.source import Source, legacy_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_MOST_ABOVE, _MOST_WRAPPED = 1000, 40  # lines above the header, and in it
COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])#*|%+|//)")  # a spreadsheet's error, such as #DIV/0!, is a cell
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]{0,30}[)\]])?)')  # a unit in brackets stays with its name


class Row(NamedTuple):
    line: int
    cells: list[str]
    fault: str | None = None
    may_be_cut: bool = False  # the fault is one that cutting the line short would cause


class Table(NamedTuple):
    header: list[str]
    delimiter: str  # "json" for JSON lines, and empty for one column
    rows: Iterator[Row]  # a blank line has no cells
    unannounced: Collection[str] = ()  # a time or a track that the first reading lacks: it is read, and not written


class _Candidate(NamedTuple):
    is_complete: bool
    names: int
    is_comment: bool
    header: list[str]
    delimiter: str


def delimited_table(lines: Iterator[str], source: Source, headers: Headers, warn: Callable[[str], None]) -> Table:
    seen: list[str] = []
    best, index = None, 0
    for line in lines:
        seen.append(line)
        if len(seen) > _MOST_ABOVE:
            break
        if not line.strip():
            continue
        # A spreadsheet quotes a header that it has wrapped over several lines.
        unclosed = [at for at, text in enumerate(seen[-_MOST_WRAPPED:]) if text.count('"') % 2]
        texts = [line, *("".join(seen[-_MOST_WRAPPED:][at:]) for at in unclosed[:1] if line.count('"') % 2)]
        candidates = (_as_header(text, mark, headers) for text in texts for mark in _DELIMITERS)
        this = max(candidates, key=lambda candidate: candidate[:2])
        if best is None or _is_better(this, best):
            best, index = this, len(seen)
        elif not this.is_comment and (best.is_complete or (source.is_pipe and best.names)) and _is_data(line, best):
            break
    if best is None:
        raise LogError(f"{source.name} is empty: a log starts with a line of column names.")
    delimiter = best.delimiter if len(best.header) > 1 else ""
    best, tags = _among_records(best, seen, headers, lambda fact: warn(f"{source.name}: {fact}"))
    rows = rows_under(chain(seen[index:], lines), index, delimiter, len(best.header), source, "  " in seen[index - 1])
    return Table(
        _with_listed_units(best.header, seen[:index]), delimiter, _of_kind(rows, best.header[0], tags) if tags else rows
    )


def rows_under(
    lines: Iterable[str], above: int, delimiter: str, width: int, source: Source, is_aligned: bool = True
) -> Iterator[Row]:
    """`lines` follow `above` others, and a header of `width` names."""
    if delimiter == " ":
        return _spaced_rows(lines, above, width, is_aligned)
    return _csv_rows(lines, above, delimiter or ";", source.is_pipe)


def _among_records(
    best: _Candidate, seen: Sequence[str], headers: Headers, warn: Callable[[str], None]
) -> tuple[_Candidate, set[str]]:
    """The header to read, and the tags that begin the lines if the file has several kinds, each with its own header."""
    kinds = (
        [_as_header(line, best.delimiter, headers) for line in seen if COMMENT.match(line)] if best.is_comment else []
    )
    kinds = [kind for kind in kinds if len(kind.header) > 1 and kind.header[0].isidentifier()]
    tags = {kind.header[0] for kind in kinds}
    if not any(tags.intersection(cells_of(line, best.delimiter)[:1]) for line in seen if not COMMENT.match(line)):
        return best, set()
    fitting = {kind.header[0]: kind for kind in kinds if kind.is_complete}
    best = max(fitting.values(), key=lambda kind: kind.names, default=best)
    if others := [tag for tag, kind in fitting.items() if kind is not best and kind.names == best.names]:
        warn(f"its {quoted(best.header[0])} lines are read. Those of {quoted(others[0])} have the same columns.")
    return best, tags


def _of_kind(rows: Iterable[Row], tag: str, tags: set[str]) -> Iterator[Row]:
    """Not every kind of line need have a header."""
    for row in rows:
        first = row.cells[0].strip() if row.cells else tag
        if first == tag or not (first in tags or first.isidentifier()):
            yield row


def _with_listed_units(header: list[str], above: Sequence[str]) -> list[str]:
    """A VBO file lists its columns above the header, each on a line with its unit."""
    listed = {words[0]: words[1] for words in map(str.split, above) if len(words) == 2 and is_known(words[1])}
    is_listing = any(line.strip() == "[header]" for line in above)
    return [f"{name} ({listed[name]})" if is_listing and name in listed else name for name in header]


def _is_better(this: _Candidate, best: _Candidate) -> bool:
    """A title may hold the names too, so of equals the later wins, unless it is only a comment."""
    if this.is_complete and best.is_complete:
        return best.is_comment or not this.is_comment
    return this[:2] > best[:2]


def _as_header(line: str, delimiter: str, headers: Headers) -> _Candidate:
    comment = COMMENT.match(line)
    cells = cells_of(legacy_text(line[comment.end() :] if comment else line), delimiter)
    return _Candidate(*headers.fit(cells), bool(comment), cells, delimiter)


def _is_data(line: str, under: _Candidate) -> bool:
    cells = cells_of(line, under.delimiter)
    is_wide_enough = len(cells) >= len([name for name in under.header if name])
    return is_wide_enough and any(not cell or cell.lstrip("+-.")[:1].isdigit() for cell in cells)


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _spaced_rows(lines: Iterable[str], above: int, width: int, is_aligned: bool) -> Iterator[Row]:
    """Under a header with single spaces, two in a row may also stand round an empty cell."""
    for number, line in enumerate(lines, above + 1):
        cells = cells_of(line, " ") if '"' in line else line.split()
        if len(cells) < width and not is_aligned and line.rstrip("\r\n"):
            exact = _csv_row(line, number, " ").cells
            cells = exact if len(exact) == width else cells
        yield Row(number, cells)


def _csv_rows(lines: Iterable[str], above: int, delimiter: str, is_pipe: bool) -> Iterator[Row]:
    """A quoted cell may span lines in a file. On a pipe, an unclosed quote must spoil its own line alone."""
    numbered = enumerate(lines, above + 1)
    for number, line in numbered:
        if '"' not in line or line.startswith("# "):
            line = line.rstrip("\r\n")
            yield Row(number, line.split(delimiter) if line else [])
        else:
            yield _csv_row(line, number, delimiter, () if is_pipe else (later for _, later in numbered))


def _csv_row(line: str, number: int, delimiter: str, following: Iterable[str] = ()) -> Row:
    reader = csv.reader(chain([line], following), delimiter=delimiter, strict=True, skipinitialspace=delimiter != " ")
    try:
        return Row(number, next(reader, []))
    except csv.Error as error:
        return Row(number, [], f"broken CSV ({error})", may_be_cut=reader.line_num == 1 and "end of data" in str(error))
