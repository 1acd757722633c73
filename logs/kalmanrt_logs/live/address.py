"""Telling a live source's address from a path, and waiting for one that has dropped."""

import re
import time
from collections.abc import Callable

_FIRST_WAIT, _LONGEST_WAIT = 0.1, 2.0  # seconds


def scheme_of(source: object) -> str | None:
    """can, mqtt, mqtts or ros2. A `Path` is never an address."""
    match = re.match(r"(can|mqtts?|ros2)://", source) if isinstance(source, str) else None
    return match[1] if match else None


def without_password(address: str) -> str:
    return re.sub(r"(?<=://)([^/:@]*):[^/]*@", r"\1@", address)


class Outage:
    """Warns once that a source has dropped, and once that it is back."""

    def __init__(self, name: str, warn: Callable[[str], None]) -> None:
        self._name, self._warn, self._wait = name, warn, 0.0

    def goes_on(self, cause: object) -> None:
        if not self._wait:
            self._warn(f"{self._name}: the connection is lost ({cause}). Reconnecting.")
        self._wait = min(max(2 * self._wait, _FIRST_WAIT), _LONGEST_WAIT)

    def wait(self) -> None:
        time.sleep(self._wait)

    def end(self) -> None:
        if self._wait:
            self._warn(f"{self._name}: reconnected.")
        self._wait = 0.0
