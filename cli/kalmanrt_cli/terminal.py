"""Printing: results on standard output, all else on standard error. Users' text is never taken as markup."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from kalmanrt_report.text import printable as printable
from kalmanrt_report.text import table as table


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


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
