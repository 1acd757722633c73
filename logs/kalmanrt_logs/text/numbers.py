"""Cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

ABSENT = frozenset(["", *"nan -nan(ind) n/a #n/a na <na> null none nil - -- – — \\n".split()])  # noqa: SIM905
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is either just over one or over a thousand
_AMBIGUOUS = re.compile(_EITHER)
_DECIMAL = {m: re.compile(rf"^(?!{_EITHER}$)[^{m}\n]*[{m}]\d+(?:[eE][+-]?\d+)?$", re.MULTILINE) for m in ".,"}
_THOUSANDS = re.compile(r"\d([.,])\d{3}[.,]\d")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’\xa0\u202f\udca0])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


class CellError(Exception):
    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


class Numbers:
    """Learns from the cells that tell, which mark is the decimal one in each column."""

    def __init__(self, delimiter: str) -> None:
        self._usual = ".," if delimiter == ";" else "."
        self._decimal: dict[str, set[str]] = {}
        self._thousands: dict[str, str] = {}

    def observe(self, column: str, texts: Sequence[str]) -> None:
        joined, known = "\n".join(texts), self._decimal.setdefault(column, set())
        known.update(mark for mark in ".," if mark not in known and mark in joined and _DECIMAL[mark].search(joined))
        if ("," in joined or "," in known) and (grouped := _THOUSANDS.search(joined)):
            self._thousands[column] = grouped[1]

    def parse(self, column: str, texts: Sequence[str]) -> NDArray[np.float64]:
        """NaN is absent. Raises `CellError`."""
        try:
            if any("," in marks for marks in self._decimal.values()) or "_" in "".join(texts):
                raise ValueError
            values = np.array([float(text) if text else math.nan for text in texts])
        except ValueError:
            values = np.array([_number(row, text) for row, text in enumerate(self.plain(column, texts))])
        if np.isinf(values).any():
            raise CellError(int(np.isinf(values).argmax()), "is infinite")
        return values

    def plain(self, column: str, texts: Sequence[str]) -> list[str]:
        """As Python spells them."""
        marks = self._decimal.get(column) or set().union(*self._decimal.values())
        return [self._plain(row, text, column, marks) for row, text in enumerate(texts)]

    def _plain(self, row: int, text: str, column: str, marks: set[str]) -> str:
        if text.casefold() in ABSENT:
            return "nan"
        text = text.replace("−", "-")
        if _AMBIGUOUS.fullmatch(text):
            mark = text[-4]
            if self._thousands.get(column) == mark and mark not in self._decimal[column]:
                text = text.replace(mark, "")
            elif marks != {mark} and (marks or mark not in self._usual):
                raise CellError(row, "could be a decimal or a whole number. Save the log with no thousands separators")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        return text.replace(",", ".")


def _number(row: int, text: str) -> float:
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        raise CellError(row, "is not a number") from None
