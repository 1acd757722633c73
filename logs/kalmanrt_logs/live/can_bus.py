"""Frames from can://INTERFACE/CHANNEL, with any of python-can's settings as in ?bitrate=500000."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl, unquote

import can

from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt_logs import stopping
from kalmanrt_logs.live.address import Outage

_MOST_BUFFERED = 100_000  # frames, in any driver


def frames(address: str, warn: Callable[[str], None]) -> Iterator[can.Message]:
    """It connects at once, and goes on until it is stopped."""
    index, _, query = address.removeprefix("can://").partition("?")
    interface, _, channel = map(unquote, index.partition("/"))
    if interface not in can.VALID_INTERFACES or not channel:
        advice = suggestion(interface, sorted(can.VALID_INTERFACES)) if channel else "As in can://socketcan/can0."
        raise LogError(f"{quoted(address)} should be can://INTERFACE/CHANNEL. {advice}")
    settings: dict[str, Any] = {key: can.util.cast_from_string(value) for key, value in parse_qsl(query)}

    def connected() -> can.BusABC:
        return can.Bus(channel, interface, ignore_config=False, **settings)

    try:
        return _received(connected(), connected, Outage(address, warn))
    except (can.CanError, OSError, ValueError, TypeError, ImportError) as error:
        raise LogError(f"Cannot open {address}: {error}") from None


def _received(bus: can.BusABC | None, connected: Callable[[], can.BusABC], outage: Outage) -> Iterator[can.Message]:
    try:
        while not stopping.asked.is_set():
            try:
                bus = bus or connected()
                frame = bus.recv(stopping.POLL)
                outage.end()
            except (can.CanError, OSError, ValueError) as error:
                outage.goes_on(error)
                _close(bus)
                bus = None
                outage.wait()
            else:
                yield from [] if frame is None else [frame]
        with suppress(can.CanError, OSError, ValueError):
            yield from islice(iter(partial(bus.recv, 0), None), _MOST_BUFFERED) if bus else ()
    finally:
        _close(bus)


def _close(bus: can.BusABC | None) -> None:
    with suppress(can.CanError, OSError):
        if bus:
            bus.shutdown()
