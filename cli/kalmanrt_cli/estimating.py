"""What `run`, `stream` and `smooth` share: opening their log, and following a live one until it is stopped."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from kalmanrt.description import Description
from kalmanrt_cli.terminal import progress_bar, say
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
def until_stopped(is_live: bool) -> Iterator[None]:
    """A live source has no end of its own, so Ctrl-C and SIGTERM are its end, and what was written is kept."""
    if not is_live:
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
