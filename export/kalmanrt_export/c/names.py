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


def macro_words(names: Sequence[str]) -> list[list[str]]:
    """Distinct words for each name. Where names differ only by their case, each also has NAMED_ and its own spelling.

    Released programs rely on the upper-case words, in which the last of such names has the first claim.
    """
    uppers, words = [_word(name).upper() for name in names], list[str]()
    for number, upper in enumerate(reversed(uppers)):
        word = upper or str(number)
        while word in words:
            word += f"_{number}"
        words.insert(0, word)
    return [
        [f"NAMED_{name}"] * (uppers.count(upper) > 1 and name == _word(name) and f"NAMED_{name}" not in words) + [word]
        for name, upper, word in zip(names, uppers, words, strict=True)
    ]


def comment(text: str) -> str:
    """`text`, with nothing that could end a comment or a line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=^%/-]", "_", text)[:80]
