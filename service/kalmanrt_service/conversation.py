"""One connection's side of the stream."""

from typing import Any

import orjson

from kalmanrt import Model, ReadingError
from kalmanrt_service.protocol import Reply, decode, error_reply, estimate_reply, parse_request


class Conversation:
    """Holds the connection's private track."""

    def __init__(self, model: Model) -> None:
        self._track = model.track()
        self._seq = 0
        self._latest: Reply = {}

    def answer(self, text: str | None) -> str:
        reply: Reply | list[Reply]
        try:
            message = decode(text)
            reply = list(map(self._reply, message)) if isinstance(message, list) else self._reply(message)
        except ReadingError as error:
            reply = error_reply(error)
        return orjson.dumps(reply).decode()

    def _reply(self, message: Any) -> Reply:
        try:
            request = parse_request(message)
            if request.track is not None:
                raise ReadingError("bad_message", 'This server has private tracks only: leave out "track".')
            expected = self._seq + 1
            if request.seq == self._seq:
                return self._latest
            if request.seq is not None and request.seq != expected:
                code, fault = ("gap", "skips ahead") if request.seq > expected else ("duplicate", "was applied already")
                error = ReadingError(code, f"Reading {request.seq} {fault}. The next is {expected}.")
                return error_reply(error, message, expected=expected)
            estimate = self._track.step(request.values, request.time)
        except ReadingError as error:
            return error_reply(error, message)
        self._seq, self._latest = expected, estimate_reply(estimate, expected)
        return self._latest
