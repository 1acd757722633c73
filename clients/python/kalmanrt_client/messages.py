"""Readings as the service takes them, and its replies."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class ClientError(Exception):
    """The service cannot be reached, or cannot be used."""


class RefusedError(ClientError):
    """The service refused a reading, and its track is as it was. `code` names the cause."""

    def __init__(self, code: str, message: str, expected: int | None = None) -> None:
        super().__init__(message)
        self.code, self.expected = code, expected


class Reading(NamedTuple):
    values: Mapping[str, float | None]  # None and NaN are absent
    time: float | None = None


class Estimate(NamedTuple):
    seq: int
    time: float | None
    mean: list[float] | None  # None until the track has started
    covariance: list[list[float]] | None  # None too for a filter that has none
    saved: int = 0  # the highest seq that would survive a crash of the server

    @property
    def restarted(self) -> bool:
        """The track started afresh with this reading. It is no field, so an estimate still unpacks into five."""
        return isinstance(self, _Restarted)


class _Restarted(Estimate):
    __slots__ = ()


def fields_of(reading: Reading) -> dict[str, Any]:
    """A copy, which stays as it is until it may have to be sent again."""
    return {"values": {name: _plain(value) for name, value in reading.values.items()}, "time": _plain(reading.time)}


def encode(messages: Sequence[dict[str, Any]], track: str | None) -> str:
    return json.dumps([{**message, "track": track} for message in messages], separators=(",", ":"), default=repr)


def _plain(value: Any) -> Any:
    """A numpy scalar as Python's own, and NaN as None. The service judges all else."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return None if isinstance(value, float) and value != value else value


def decode(text: str | bytes) -> list[Estimate | RefusedError]:
    try:
        replies = json.loads(text)
        if isinstance(replies, dict):  # the whole message was refused
            raise _refusal(replies)
        return [_refusal(r) if "error" in r else _estimate(r) for r in replies]
    except (ValueError, KeyError, TypeError):
        raise ClientError(f"This is not a reply from a kalmanrt service: {text[:80]!r}") from None


def _estimate(reply: dict[str, Any]) -> Estimate:
    return (_Restarted if reply.get("restarted") else Estimate)(*(reply[key] for key in Estimate._fields))


def _refusal(reply: dict[str, Any]) -> RefusedError:
    return RefusedError(reply["error"]["code"], reply["error"]["message"], reply["error"].get("expected"))
