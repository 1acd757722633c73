"""The messages of the stream: readings in, one reply for each out."""

import json
from typing import Any, NamedTuple

import orjson

from kalmanrt import Estimate, ReadingError
from kalmanrt.errors import quoted, suggestion

_KEYS = ("values", "time", "seq", "track")
Reply = dict[str, Any]


class Request(NamedTuple):
    values: dict[str, Any]
    time: Any
    seq: int | None
    track: str | None


def decode(text: str | None) -> Any:
    if text is None:
        raise ReadingError("bad_message", "Send JSON in a text message, not a binary one.")
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    # The standard parser also takes NaN and Infinity, which can then be handled by name.
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        fault = f"{error.msg} at line {error.lineno}, column {error.colno}"
    except (ValueError, RecursionError):
        fault = "it is nested too deeply, or holds a number that is too long"
    raise ReadingError("bad_json", f"The message is not valid JSON: {fault}.")


def parse_request(message: Any) -> Request:
    if not isinstance(message, dict):
        raise ReadingError("bad_message", f'A reading is an object with "values"; got {quoted(message)}.')
    for key in message:
        if key not in _KEYS:
            raise ReadingError("bad_message", f"Unknown key {quoted(key)}. {suggestion(key, _KEYS)}")
    request = Request._make(map(message.get, _KEYS))
    if not isinstance(request.values, dict):
        raise ReadingError("bad_message", 'A reading needs "values": an object of names and numbers.')
    if request.seq is not None and not _is_seq(request.seq):
        raise ReadingError("bad_message", f'"seq" is a whole number from 1; got {quoted(request.seq)}.')
    return request


def _is_seq(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**53


def estimate_reply(estimate: Estimate, seq: int) -> Reply:
    covariance = estimate.covariance if estimate.started else None
    return {
        "track": None,
        "seq": seq,
        "time": estimate.time,
        "mean": estimate.mean.tolist() if estimate.started else None,
        "covariance": None if covariance is None else covariance.tolist(),
        "saved": 0,
    }


def error_reply(error: ReadingError, message: Any = None, **details: Any) -> Reply:
    """It repeats the `track` and `seq` of `message`, where those are well-formed."""
    track, seq = (message.get("track"), message.get("seq")) if isinstance(message, dict) else (None, None)
    return {
        "track": track if isinstance(track, str) and track.isprintable() else None,
        "seq": seq if _is_seq(seq) else None,
        "error": {"code": error.code, "message": error.message, **details},
    }
