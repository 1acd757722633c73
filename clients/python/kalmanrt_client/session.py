"""All that the two clients share: what to send, what to keep, and when to try again. It does no input or output."""

import random
import secrets
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from websockets.exceptions import InvalidStatus, WebSocketException

from kalmanrt_client import address
from kalmanrt_client.messages import ClientError, Estimate, Reading, RefusedError, decode, encode, fields_of

Result = Estimate | RefusedError
Exchange = Generator[str, str | bytes, list[Result]]  # yields each message, and is sent its reply

_PROBE = 2**53 - 1  # a seq that is surely ahead, so that the reply tells the right one
_READINGS_PER_MESSAGE = 256
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class StoreDownError(ConnectionError):
    """The server is up but cannot load the track. Like a lost connection, it is worth another try."""


CONNECTION_ERRORS = (OSError, WebSocketException)


class Session:
    def __init__(
        self, url: str, track: str | None, token: str | None, timeout: float, retry_seconds: float, buffer: int
    ) -> None:
        self.url, self.timeout, self.track, self._retry_seconds = address.check_url(url), timeout, track, retry_seconds
        self.token, self._id = token, secrets.token_hex(16)
        self.options: dict[str, Any] = {
            "additional_headers": address.authorization(token),
            "open_timeout": timeout,
            "close_timeout": 1,
            "compression": None,
            "max_size": None,
            "proxy": None,
        }
        self._seq: int | None = None  # of the last reading that was answered; None until the server has said
        self._unsaved: deque[dict[str, Any]] = deque(maxlen=buffer)  # the readings up to that one
        self._is_unanswered = False  # the reading after that one has been sent
        self._takeover: RefusedError | None = None

    def next_url(self) -> str:
        """For the next connection. By our id the server knows whether another client has had the track meanwhile."""
        resume = "" if self._seq is None else "&resume=1"
        return f"{self.url}{'&' if '?' in self.url else '?'}client={self._id}{resume}"

    def parts(self, readings: Sequence[Reading]) -> Iterator[Sequence[Reading]]:
        """The server repeats only a named track's latest reply, so only one reading of it may be unanswered."""
        size = _READINGS_PER_MESSAGE if self.track is None else 1
        return (readings[first : first + size] for first in range(0, len(readings), size))

    def catch_up(self) -> Exchange:
        """On a new connection: learn how far the server's copy of the track is, and resend the rest."""
        (answer,) = self._checked((yield encode([{"values": {}, "seq": _PROBE}], self.track)))
        if not isinstance(answer, RefusedError) or answer.expected is None:
            raise answer if isinstance(answer, RefusedError) else ClientError("The server took a probe for a reading.")
        if self._seq is None:
            self._seq = answer.expected - 1
        missing = self._seq + 1 - answer.expected  # −1 if only the reply to the last reading was lost
        if missing < -self._is_unanswered:
            raise ClientError(
                f"The track {self.track!r} has readings that this client got no reply to. Make a new client."
            )
        if missing > len(self._unsaved):
            raise ClientError(
                f"The server has lost the track from reading {answer.expected} on, which this client no longer has. "
                "Give the server a store and the track a name, or the client a larger buffer."
            )
        again = list(self._unsaved)[len(self._unsaved) - missing :]
        for first in range(0, len(again), _READINGS_PER_MESSAGE):
            part = enumerate(again[first : first + _READINGS_PER_MESSAGE], answer.expected + first)
            for result in self._checked((yield encode([{**kept, "seq": seq} for seq, kept in part], self.track))):
                if isinstance(result, RefusedError):
                    raise self._takeover or ClientError(
                        f"The server refused a reading that it had taken before: {result}"
                    )
        return []

    def send(self, readings: Sequence[Reading]) -> Exchange:
        messages = list(map(fields_of, readings))
        numbered = [{**messages[0], "seq": (self._seq or 0) + 1}] if len(messages) == 1 else messages
        self._is_unanswered = True
        results = self._checked((yield encode(numbered, self.track)))
        self._is_unanswered = False
        for message, result in zip(messages, results, strict=True):
            if isinstance(result, Estimate):
                self._seq = result.seq
                # Sent again, it would come without the refusals that made it restart the track.
                self._unsaved.append({**message, "insist": True} if result.restarted else message)
                while len(self._unsaved) > result.seq - result.saved:
                    self._unsaved.popleft()
            elif result.code == "gap":  # the track expired, or was reloaded from a store that is behind
                raise ConnectionResetError(str(result))
        return results

    def _checked(self, reply: str | bytes) -> list[Result]:
        results = decode(reply)
        for result in results:
            if isinstance(result, RefusedError) and result.code == "store_unavailable":
                raise StoreDownError(str(result))
            if isinstance(result, RefusedError) and result.code == "taken_over":
                self._takeover = result
        return results

    def pauses(self) -> Generator[float, Exception, None]:
        """Is sent each failure, and gives the pause before the next try. Raises when it is no use trying."""
        if self._takeover:  # going on would mix two clients' readings in one track
            raise self._takeover
        self._is_unanswered = False  # the reading of an earlier call that failed must not pass for this one
        pause, error = _FIRST_PAUSE, (yield 0)
        deadline = time.monotonic() + self._retry_seconds
        while True:
            is_first = self._seq is None
            if isinstance(error, InvalidStatus) and (is_first or error.response.status_code < 500):
                raise address.rejection(self.url, error.response.status_code, error.response.body)
            if (is_first and not isinstance(error, StoreDownError)) or time.monotonic() >= deadline:
                raise address.unreachable(self.url, error)
            error = yield pause * random.uniform(0.5, 1)  # so that a fleet does not come back all at once
            pause = min(2 * pause, _LONGEST_PAUSE)


def only(results: list[Result]) -> Estimate:
    if isinstance(results[0], RefusedError):
        raise results[0]
    return results[0]
