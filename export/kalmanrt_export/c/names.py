"""Users' names as C identifiers and comments, so that none can become code."""

import re
from collections.abc import Sequence

# A header of one of these names would hide the C library's own.
_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math newlib setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time unistd wchar wctype"
)


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:40]


def prefix_for(stem: str) -> str:
    """The name of a model's files, and the start of its symbols."""
    word = _word(stem)
    return word if word[:1].isalpha() and word.lower() not in _HEADERS.split() else f"model_{word}".rstrip("_")


def macro_words(names: Sequence[str]) -> list[str]:
    """A distinct upper-case word for each name."""
    words: list[str] = []
    for index, name in enumerate(names):
        word = _word(name).upper() or str(index)
        while word in words:
            word += f"_{index}"
        words.append(word)
    return words


def comment(text: str) -> str:
    """`text`, with nothing that could end a comment or a line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=^%/-]", "_", text)[:80]
