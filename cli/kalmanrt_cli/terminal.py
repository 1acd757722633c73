"""Printing: results on standard output, all else on standard error. Users' text is never taken as markup."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns, the first `left` of them to the left. It never wraps or cuts a figure."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return printable("\n".join(line.rstrip() for line in lines))


class Advance(Protocol):
    def __call__(self, share: float, text: str) -> None: ...


@contextmanager
def progress_bar(is_wanted: bool = True, has_thread: bool = True) -> Iterator[Advance]:
    """A bar on a terminal, and nothing elsewhere. With no thread, it is drawn only when it advances."""
    if not (is_wanted and sys.stderr.isatty()):
        yield lambda share, text: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (BarColumn(25), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    console = Console(stderr=True)
    with Progress(*columns, console=console, auto_refresh=has_thread, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, text: bar.update(task, completed=share, description=printable(text), refresh=not has_thread)


@contextmanager
def busy(text: str) -> Iterator[None]:
    """A spinner on a terminal, for work of unknown length."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(printable(text))):
        yield
