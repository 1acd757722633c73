"""Ending a live run without losing a reading: each source hands on what has arrived, and then ends."""

import io
import os
import select
import threading
from typing import Any

POLL = 0.1  # seconds, after which a source that waits looks at `asked`
asked = threading.Event()
_PIPE_BYTES = 1 << 20  # no pipe holds more


class StoppablePipe(io.RawIOBase):
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._left = descriptor, _PIPE_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while os.name == "posix" and not select.select([self._descriptor], [], [], POLL)[0]:
            if asked.is_set():
                return 0
        if self._left <= 0:
            raise EOFError
        content = os.read(self._descriptor, len(buffer))
        buffer[: len(content)] = content
        self._left -= len(content) * asked.is_set()
        return len(content)
