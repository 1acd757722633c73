"""The blocking client."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import connect

from kalmanrt_client import address
from kalmanrt_client.messages import ClientError, Estimate, Reading, RefusedError, decode, encode

_READINGS_PER_MESSAGE = 256


class Client:
    """One track on the model whose stream is at `url`. The track ends when the client closes."""

    def __init__(self, url: str, timeout: float = 30) -> None:
        self._url, self._timeout = address.check_url(url), timeout
        self._opened = ExitStack()
        try:
            opening = connect(url, open_timeout=timeout, compression=None, max_size=None, proxy=None)
            self._socket = self._opened.enter_context(opening)
        except InvalidStatus as error:
            raise address.rejection(url, error.response.status_code, error.response.body) from None
        except (OSError, WebSocketException) as error:
            raise address.unreachable(url, error) from None

    def describe(self) -> dict[str, Any]:
        return address.describe(self._url, self._timeout)

    def step(self, values: Mapping[str, float | None], time: float | None = None) -> Estimate:
        """The estimate after one reading. Raises `RefusedError` for a bad one, and the track goes on."""
        (result,) = self.step_many([Reading(values, time)])
        if isinstance(result, RefusedError):
            raise result
        return result

    def step_many(self, readings: Sequence[Reading]) -> list[Estimate | RefusedError]:
        """The result of each reading, in order, with few round trips."""
        results = []
        for first in range(0, len(readings), _READINGS_PER_MESSAGE):
            try:
                self._socket.send(encode(readings[first : first + _READINGS_PER_MESSAGE]))
                results += decode(self._socket.recv(self._timeout))
            except (OSError, WebSocketException) as error:
                self.close()  # a late reply would be taken for the next reading's
                raise ClientError(f"The connection to {self._url} was lost: {error}") from None
        return results

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
