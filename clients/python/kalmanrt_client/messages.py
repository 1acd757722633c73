"""Readings as the service takes them, and its replies."""

import json
from collections.abc import Iterable, Mapping, Sequence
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

    def with_reset(self, reset: "Reset | None") -> "Reading":
        """The same reading, before which some states get a (value, std). It still unpacks into two."""
        reading = _Resetting(*self)
        reading.reset = reset
        return reading


Reset = Mapping[str, Sequence[float | None]]


class _Resetting(Reading):
    reset: Reset | None = None


class Estimate(NamedTuple):
    seq: int
    time: float | None
    mean: list[float] | None  # None until the track has started
    covariance: list[list[float]] | None  # None too for a filter that has none
    saved: int = 0  # the highest seq that would survive a crash of the server

    @property
    def restarted(self) -> bool:
        """The track started afresh with this reading. It is no field, so an estimate still unpacks into five."""
        return bool(getattr(self, "more", {}).get("restarted"))

    @property
    def healthy(self) -> bool:
        """False while the track's recent innovations say that its covariance is not to be believed. No field either."""
        return bool(getattr(self, "more", {}).get("healthy", True))

    @property
    def outputs(self) -> dict[str, float]:
        """The system file's `[outputs]`, once the track has started. No field either."""
        return getattr(self, "more", {}).get("outputs") or {}


class _Fuller(Estimate):
    more: dict[str, Any]


def fields_of(reading: Reading) -> dict[str, Any]:
    """A copy, which stays as it is until it may have to be sent again."""
    fields = {"values": {name: _plain(value) for name, value in reading.values.items()}, "time": _plain(reading.time)}
    if reset := getattr(reading, "reset", None):
        fields["reset"] = {
            name: [*map(_plain, pair)] if isinstance(pair, Iterable) else pair for name, pair in reset.items()
        }
    return fields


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
        return [_refusal(r) if "error" in r else estimate_of(r) for r in replies]
    except (ValueError, KeyError, TypeError):
        raise ClientError(f"This is not a reply from a kalmanrt service: {text[:80]!r}") from None


def estimate_of(reply: dict[str, Any]) -> Estimate:
    fields = [reply[key] for key in Estimate._fields]
    if "restarted" not in reply and "healthy" not in reply and "outputs" not in reply:
        return Estimate(*fields)
    estimate = _Fuller(*fields)
    estimate.more = reply
    return estimate


def _refusal(reply: dict[str, Any]) -> RefusedError:
    return RefusedError(reply["error"]["code"], reply["error"]["message"], reply["error"].get("expected"))
