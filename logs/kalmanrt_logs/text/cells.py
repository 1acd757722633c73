"""Spelling names and numbers as the cells of a CSV file."""

import re
from collections.abc import Iterable
from itertools import groupby

import numpy as np
import orjson

from kalmanrt.engines.engine import Floats

_FORMULA_MARKS = tuple("=+-@\t\r＝＋－＠")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')  # a spreadsheet may split at any of these


def name_cell(name: str) -> str:
    return in_quotes(_inert(name))


def number_rows(columns: Iterable[Floats]) -> list[list[str]]:
    """The rows' cells, joined for each run of columns of one type. NaN is an empty cell.

    A number has the fewest digits that read back the same. orjson finds those ten times as fast as Python does.
    """
    runs = []
    for _, alike in groupby(columns, lambda column: column.dtype):
        table = np.ascontiguousarray(np.column_stack([*alike]))
        text = orjson.dumps(
            table.astype(np.int8) if table.dtype == np.bool_ else table, option=orjson.OPT_SERIALIZE_NUMPY
        ).decode()
        runs.append(text.replace("null", "").replace(".0,", ",").replace(".0]", "]")[2:-2].split("],[")[: len(table)])
    return runs


def in_quotes(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def all_in_quotes(texts: list[str]) -> list[str]:
    return [*map(in_quotes, texts)] if _NEEDS_QUOTES.search("".join(texts)) else texts


def _inert(name: str) -> str:
    """`name`, with an apostrophe before it if a spreadsheet would take it for a formula."""
    is_plain_number = name[1:].replace(".", "", 1).isdigit() and name[0] in "+-"
    return f"'{name}" if name.startswith(_FORMULA_MARKS) and not is_plain_number else name
