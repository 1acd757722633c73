"""The messages of the stream: readings in, one reply for each out."""

import json
from collections.abc import Container, Iterable
from typing import Any

import orjson

from kalmanrt.errors import ReadingError, quoted, suggestion
from kalmanrt.model import Model
from kalmanrt.readings import checked_time
from kalmanrt.track import Track
from kalmanrt_service.live_track import LiveTrack
from kalmanrt_service.settings import Settings

_KEYS = frozenset(("values", "time", "seq", "track", "insist", "reset"))
_LARGEST_SEQ = 2**53 - 1  # JavaScript counts exactly up to here


class SequenceError(ReadingError):
    def __init__(self, seq: int, expected: int) -> None:
        code, fault = ("gap", "skips ahead") if seq > expected else ("duplicate", "was applied already")
        super().__init__(code, f"Reading {seq} {fault}. The next is {expected}.")
        self.expected = expected


class Request:
    """One reading on its way to a reply. It is checked as far as it can be without its track."""

    __slots__ = ("error", "insists", "live", "name", "reply", "reset", "row", "seq", "time")
    live: LiveTrack  # set once it is its turn

    def __init__(self, message: Any, model: Model, settings: Settings, held: Container[str | None]) -> None:
        """`held` has names that are known to be good."""
        self.name: str | None = None
        self.seq: int | None = None
        self.reply: bytes | None = None
        self.error: ReadingError | None = None
        self.reset: tuple[dict[str, Any], dict[str, Any]] | None = None  # the arguments of `Track.reset`
        try:
            if type(message) is not dict:
                raise ReadingError("bad_message", f'A reading is an object with "values"; got {quoted(message)}.')
            name, seq = message.get("track"), message.get("seq")
            values, time = message.get("values"), message.get("time")
            if type(seq) is int and 0 < seq <= _LARGEST_SEQ:
                self.seq = seq
            if name is not None:
                self.name = name if type(name) is str and name in held else checked_name(name, settings)
            if seq is not self.seq:
                raise ReadingError("bad_message", f'"seq" is a whole number from 1; got {quoted(seq)}.')
            if not _KEYS.issuperset(message):
                key = min(message.keys() - _KEYS)
                raise ReadingError("bad_message", f"Unknown key {quoted(key)}. {suggestion(key, sorted(_KEYS))}")
            self.insists = insists = message.get("insist", False)
            if type(insists) is not bool:
                raise ReadingError("bad_message", f'"insist" is true or false; got {quoted(insists)}.')
            if type(values) is not dict:
                raise ReadingError("bad_message", 'A reading needs "values": an object of names and numbers.')
            if (reset := message.get("reset")) is not None:
                self.reset = _checked_reset(reset)
            self.row, self.time = model.build_row(values), None if time is None else checked_time(time)
        except ReadingError as error:
            self.refuse(_too_deep(settings) if _is_deeper(message, settings.max_nesting) else error)

    def refuse(self, error: ReadingError) -> None:
        self.error = error.with_traceback(None)
        self.reply = error_reply(error, self.name, self.seq)


def _checked_reset(reset: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    if type(reset) is not dict or not all(type(pair) is list and len(pair) == 2 for pair in reset.values()):
        raise ReadingError("bad_message", f'"reset" gives each state as [value, std]; got {quoted(reset)}.')
    values, std = ({name: pair[index] for name, pair in reset.items()} for index in (0, 1))
    return (values, std) if reset else None


def checked_name(name: Any, settings: Settings) -> str:
    if type(name) is str and len(name) > settings.max_name_length:
        raise ReadingError("name_too_long", f"A track's name may have {settings.max_name_length} characters.")
    if type(name) is not str or not name or not name.isprintable():
        raise ReadingError("bad_message", f'"track" is a name of printable characters; got {quoted(name)}.')
    return name


def too_large(settings: Settings) -> ReadingError:
    return ReadingError("message_too_large", f"A message may have {settings.max_message_bytes:,} bytes.")


def decode(text: str | bytes, settings: Settings) -> Any:
    limit = settings.max_message_bytes
    if len(text) > limit or (4 * len(text) > limit and isinstance(text, str) and len(text.encode()) > limit):
        raise too_large(settings)
    try:
        message = orjson.loads(text)
    except orjson.JSONDecodeError:
        message = _decode_leniently(text, settings)
    if type(message) is list and len(message) > settings.max_array_length:
        raise ReadingError("array_too_long", f"An array may have {settings.max_array_length:,} readings.")
    return message


def _decode_leniently(text: str | bytes, settings: Settings) -> Any:
    """The standard parser also takes NaN and Infinity, which can then be handled by name."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        fault = f"{error.msg} at line {error.lineno}, column {error.colno}"
    except RecursionError:
        raise _too_deep(settings) from None
    except ValueError:
        fault = "it is not UTF-8, or holds a number that is too long"
    raise ReadingError("bad_json", f"The message is not valid JSON: {fault}.")


def _too_deep(settings: Settings) -> ReadingError:
    return ReadingError("nested_too_deeply", f"A reading may be nested {settings.max_nesting} deep.")


def _is_deeper(message: Any, limit: int) -> bool:
    level = [message]
    for _ in range(limit):
        parents = (item.values() if type(item) is dict else item for item in level if type(item) in (dict, list))
        level = [child for children in parents for child in children]
    return any(type(item) in (dict, list) for item in level)


def _estimate_fields(live: LiveTrack, mean: list[float], covariance: Any, outputs: Any) -> dict[str, Any]:
    track, has_started = live.track, mean[0] == mean[0]
    fields = {
        "track": live.name,
        "seq": live.seq,
        "time": track.time,
        "mean": mean if has_started else None,
        "covariance": covariance if has_started else None,
    }
    if names := track.model.description.output_names:
        fields["outputs"] = dict(zip(names, outputs, strict=True)) if has_started else None
    if not track.healthy:
        fields["healthy"] = False
    fields["saved"] = live.saved  # the last, for `with_saved`
    return fields


def estimate_reply(live: LiveTrack, mean: list[float], covariance: Any, outputs: Any) -> bytes:
    """It is a copy: orjson's result holds on to 4 KiB."""
    return orjson.dumps(_estimate_fields(live, mean, covariance, outputs), None, orjson.OPT_APPEND_NEWLINE)[:-1]


def estimate_replies(
    tracks: Iterable[LiveTrack], means: list[Any], covariances: list[Any], outputs: list[Any]
) -> list[bytes]:
    """One dump for all costs half as much as one for each."""
    replies = orjson.dumps([*map(_estimate_fields, tracks, means, covariances, outputs)])
    # Inside a name a quote is escaped, and JSON has no other line ends.
    return replies[1:-1].replace(b',{"track":', b'\n{"track":').split(b"\n")


def forecast_reply(live: LiveTrack, seconds: float) -> bytes:
    ahead = live.track.forecast(seconds)
    shown = LiveTrack(live.name, Track(live.track.model, live.track.state, ahead.time, None, live.track.refusals))
    shown.seq, shown.saved = live.seq, live.saved
    covariance = None if ahead.covariance is None else ahead.covariance.tolist()
    return estimate_reply(shown, ahead.mean.tolist(), covariance, [*ahead.outputs.values()])


def as_restarted(reply: bytes) -> bytes:
    before, _, saved = reply.rpartition(b",")
    return b'%b,"restarted":true,%b' % (before, saved)


def with_saved(reply: bytes, saved: int) -> bytes:
    """An earlier estimate's reply, with its last field brought up to date."""
    return b"%b:%d}" % (reply.rpartition(b":")[0], saved)


def error_reply(error: ReadingError, name: str | None = None, seq: int | None = None) -> bytes:
    fields: dict[str, Any] = {"code": error.code, "message": error.message}
    if isinstance(error, SequenceError):
        fields["expected"] = error.expected
    return orjson.dumps({"track": name, "seq": seq, "error": fields})
