"""Plain text for a terminal. It imports nothing, so that every command can use it."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns, the first `left` of them to the left. It never wraps or cuts a figure."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return printable("\n".join(line.rstrip() for line in lines))
