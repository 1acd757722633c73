"""Spelling names and numbers as the cells of a CSV file."""

import re

import numpy as np

from kalmanrt.engines.engine import Floats

_FORMULA_MARKS = tuple("=+-@\t\r＝＋－＠")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')  # a spreadsheet may split at any of these


def name_cell(name: str) -> str:
    return in_quotes(_inert(name))


def number_columns(table: Floats, digits: int | None = None) -> list[list[str]]:
    """Each column as text, by default with the digits to read back the same numbers. NaN is an empty cell."""
    spell = f"{{:.{digits or 9}g}}".format if digits or table.dtype in (np.float32, np.bool_) else repr
    return [[spell(value) if value == value else "" for value in column] for column in table.T.tolist()]


def in_quotes(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _inert(name: str) -> str:
    """`name`, with an apostrophe before it if a spreadsheet would take it for a formula."""
    is_plain_number = name[1:].replace(".", "", 1).isdigit() and name[0] in "+-"
    return f"'{name}" if name.startswith(_FORMULA_MARKS) and not is_plain_number else name
