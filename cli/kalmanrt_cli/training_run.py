"""What `train` and `compare` share: their time limit, their progress, and ending early."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from kalmanrt_cli.terminal import progress_bar, say

if TYPE_CHECKING:
    from kalmanrt_models.training.settings import Status

_SECONDS_BETWEEN_LINES = 15
_SECONDS_TO_EXIT = 1.5


def deadline_after(minutes: float | None) -> float:
    if minutes is None:
        return math.inf
    if not minutes > 0:
        raise typer.BadParameter("it must be above 0.", param_hint="--minutes")
    return time.monotonic() + 60 * minutes - _SECONDS_TO_EXIT


@contextmanager
def interruption() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, so that training stops between two updates."""
    event = threading.Event()
    before = {number: signal.signal(number, lambda *_: event.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield event
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def reporter(limit: str = "") -> Iterator[Callable[["Status"], None]]:
    """Progress as a bar on a terminal, and elsewhere as a line now and then. `limit` ends the opening line."""
    next_line = time.monotonic()

    def report(status: "Status") -> None:
        nonlocal next_line
        if status.is_opening:
            say(status.stage + limit)
        if status.seconds_left is None:
            return
        minutes, seconds = divmod(round(status.seconds_left), 60)
        text = f"{status.stage}, {minutes}:{seconds:02} left"
        text += "" if status.best_loss is None else f", best loss {status.best_loss:.3f}"
        advance(status.progress, text)
        if not sys.stderr.isatty() and time.monotonic() >= next_line:
            say(f"{status.progress:4.0%} {text}")
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    with progress_bar() as advance:
        yield report
