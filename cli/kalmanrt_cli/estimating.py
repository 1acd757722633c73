"""What `run`, `stream` and `smooth` share: opening their log, and following a live one until it is stopped."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from kalmanrt.description import Description
from kalmanrt.errors import LogError
from kalmanrt_cli.terminal import progress_bar, say
from kalmanrt_logs import stopping
from kalmanrt_logs.live.address import scheme_of
from kalmanrt_logs.maps.geodesy import spelt
from kalmanrt_logs.reading.reader import Log, LogOptions


def open_readings(source: str, model: Description, options: LogOptions) -> Log:
    with progress_bar(source != "-" and not scheme_of(source)) as advance:
        return Log(source, model, replace(options, report=lambda share: advance(share, "decoding")), with_truth=False)


def tell_origin(log: Log, model: Description) -> None:
    """If nothing else keeps it."""
    if (origin := log.frame.origin) and origin not in (model.origin, log.map.origin) and not log.map.estimates:
        say(f"Positions are in metres from the first one: {spelt(origin)}.")


@contextmanager
def until_stopped(source: str) -> Iterator[None]:
    """A live source has no end of its own, so Ctrl-C and SIGTERM are its end. The readings that have arrived by then
    are still taken, unless the signal comes again.
    """
    if source != "-" and not scheme_of(source):
        yield
        return
    reminder = threading.Timer(1, say, ["Stopping after the readings that have arrived. Ctrl-C again stops at once."])
    reminder.daemon = True

    def stop(*_: object) -> None:
        if stopping.asked.is_set():
            raise KeyboardInterrupt
        stopping.asked.set()
        reminder.start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except LogError:  # it had sent nothing yet
        if not stopping.asked.is_set():
            raise
    finally:
        reminder.cancel()
        stopping.asked.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def keeping_what_is_written(log: Log) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if not log.is_live:
            raise
        log.warn(f"{log.path}: stopped at once. Any readings that were waiting have no estimates.")
