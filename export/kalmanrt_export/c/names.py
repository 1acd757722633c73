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
    """Distinct words for each name: in upper case, and where names differ only by their case, also as it is spelt."""
    uppers, words = [_word(name).upper() for name in names], [list[str]() for _ in names]
    # The step and a name that is in upper case itself have the first claim, and among equals the last one has.
    order = sorted(
        enumerate(reversed(range(len(names)))), key=lambda pair: names[pair[1]] not in ("dt", uppers[pair[1]])
    )
    for number, index in order:
        word = uppers[index] or str(number)
        while [word] in words:
            word += f"_{number}"
        words[index] = [word]
    for name, upper, own in zip(names, uppers, words, strict=True):
        own[:0] = [name] * (uppers.count(upper) > 1 and name == _word(name) != upper)
    return words


def comment(text: str) -> str:
    """`text`, with nothing that could end a comment or a line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()+=^%/-]", "_", text)[:80]
