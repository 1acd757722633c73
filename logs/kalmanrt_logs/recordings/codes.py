"""Which of a signal's named values, in a DBC or an MDF file, stand for no measurement."""

import re

_NOT_AVAILABLE = r"not.?avail\w*|unavail\w*|sna|n/?a|nicht.?verf\w*|no.?(?:value|data|signal)|kein.?wert"
_FAULT = r"invalid|error|err|fault|faulty|fail\w*|init\w*|reserved|undefined|unknown|fehler\w*|ung..?ltig|reserviert"
_OPPOSITE = re.compile(rf"\b(?:no|not|without|kein|ohne)\b.(?:{_FAULT})|(?:{_FAULT}).?(?:free|frei)")
_LAST = 4  # codes at the end of a signal's range, which are kept for such uses


def is_no_value(name: str, is_quantity: bool, from_end: float) -> bool:
    """`from_end` counts the codes between this one and the largest, or the most negative.

    A signal that is no quantity lists states, of which "error" may well be one.
    """
    words = re.sub(r"[_\s]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
    if re.search(rf"\b(?:{_NOT_AVAILABLE})\b", words):
        return True
    if re.search(rf"\b(?:{_FAULT})\b", words) and not _OPPOSITE.search(words):
        return is_quantity or from_end < 2
    return is_quantity and from_end < _LAST and not re.search(r"\d|max|min|full", words)
