"""A track as the bytes that a store holds.

Format 1 is the header, the latest reply and `Track.save`. Format 2 has `_ABOUT` after the header, and ends, as every
later one will, with a CRC-32 of all before it.
"""

import hashlib
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np
import orjson

from kalmanrt.errors import KalmanrtError, NewerFormatError, ReadingError, check_format, quoted
from kalmanrt.model import Model
from kalmanrt.saved_track import OtherModelError, state_and_rest
from kalmanrt.track import Track
from kalmanrt_service.live_track import NAMELESS, LiveTrack
from kalmanrt_service.protocol import estimate_reply
from kalmanrt_service.settings import Settings

FORMAT = 2
_HEADER = struct.Struct("<HQI")  # format, seq, length of the latest reply
_ABOUT = struct.Struct("<16s8s8s")  # the client; digests of the model's states, and of its controls and precision


class IncompatibleError(ReadingError):
    def __init__(self, name: str, cause: Exception) -> None:
        self.is_newer = isinstance(cause, NewerFormatError)
        advice = (
            "DELETE it to start anew." if self.is_newer else "It starts afresh if readings keep coming, or on DELETE."
        )
        super().__init__("incompatible_track", f"The stored track {quoted(name)} cannot be used. {cause} {advice}")


class _Parts(NamedTuple):
    seq: int
    latest: bytes
    saved: bytes
    client: bytes | None = None
    states: bytes | None = None
    controls: bytes | None = None


class Records:
    """Of one model."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings, description = model, settings, model.description
        self._states = _digest(description.states)
        self._controls = _digest(description.controls, description.precision)

    def new(self, name: str | None) -> LiveTrack:
        return LiveTrack(name, self._model.track(max_delay=self._settings.max_delay))

    def pack(self, live: LiveTrack) -> bytes:
        about = _ABOUT.pack(live.client or NAMELESS, self._states, self._controls)
        body = _HEADER.pack(FORMAT, live.seq, len(live.latest)) + about + live.latest + live.track.save(True)
        return body + _checksum(body)

    def unpack(self, name: str, record: bytes | None) -> LiveTrack:
        """Raises `IncompatibleError`."""
        if record is None:
            return self.new(name)
        try:
            parts = _parts(record)
            try:
                track = self._model.track(resume=parts.saved, max_delay=self._settings.max_delay)
            except OtherModelError as error:
                track = self._carried_over(parts, error)
            else:
                if parts.states is None:
                    self._check_reply(parts, track)
        except KalmanrtError as error:
            raise IncompatibleError(name, error) from None
        live = LiveTrack(name, track)
        live.seq, live.saved, live.latest, live.client = parts.seq, parts.seq, parts.latest, parts.client
        return live

    def afresh(self, name: str, record: bytes) -> LiveTrack:
        """In place of a record that cannot be used. It keeps its `seq` if it can, so that its client goes on."""
        live, seq = self.new(name), int.from_bytes(record[2:10], "little")
        if b'"seq":%d,' % seq in record:
            live.seq = seq
            live.latest = estimate_reply(live, [np.nan], None, None)
        live.track.restarts = 1
        return live

    def _check_reply(self, parts: _Parts, track: Track) -> None:
        """Format 1 has no checksum for its reply, but the track has one, and holds the same figures."""
        description, reply = self._model.description, _reply(parts)
        state, size = np.frombuffer(track.state, self._model.dtype), len(description.states)
        mean, covariance = reply.get("mean"), reply.get("covariance")
        try:
            upper = (
                [] if covariance is None else np.array(covariance)[np.triu_indices(len(description.errors))].tolist()
            )
        except (IndexError, ValueError):
            raise _damaged() from None
        figures = state[:size].tolist(), state[description.triangle_indices].tolist()
        if reply.get("time") != track.time or (state[description.running_index] and (mean, upper) != figures):
            raise _damaged()

    def _carried_over(self, parts: _Parts, error: OtherModelError) -> Track:
        model, description = self._model, self._model.description
        if not self._settings.carry_over:
            raise KalmanrtError(f"{error} `serve --carry-over` continues such tracks if the states are the same.")
        reply, track = _reply(parts) if parts.seq else {}, model.track(max_delay=self._settings.max_delay)
        mean, covariance = reply.get("mean"), reply.get("covariance")
        if parts.states not in (None, self._states) or (mean and len(mean) != len(model.states)):
            raise KalmanrtError(f"{error} That had other states.")
        if mean:
            controls: Any = 0.0
            if parts.controls == self._controls:
                indices = description.control_indices
                controls = np.frombuffer(state_and_rest(parts.saved), model.dtype.newbyteorder("<"), indices.stop)[
                    indices
                ]
            track.state = model.running_state(np.array(mean), covariance and np.array(covariance), controls).tobytes()
            track.time = reply.get("time")
        return track


def _parts(record: bytes) -> _Parts:
    try:
        version, seq, length = _HEADER.unpack_from(record)
        if version == 1:
            return _Parts(seq, record[_HEADER.size : _HEADER.size + length], record[_HEADER.size + length :])
        if record[-4:] != _checksum(record[:-4]):
            raise _damaged()
        check_format("It", "record", version, FORMAT)
        start = _HEADER.size + _ABOUT.size
        about = _ABOUT.unpack_from(record, _HEADER.size)
        return _Parts(seq, record[start : start + length], record[start + length : -4], *about)
    except struct.error:
        raise _damaged() from None


def _reply(parts: _Parts) -> dict[str, Any]:
    try:
        reply = orjson.loads(parts.latest)
    except orjson.JSONDecodeError:
        raise _damaged() from None
    if not isinstance(reply, dict) or reply.get("seq") != parts.seq:
        raise _damaged()
    return reply


def _damaged() -> KalmanrtError:
    return KalmanrtError("Its record is damaged.")


def _digest(*things: object) -> bytes:
    return hashlib.sha256(orjson.dumps(things)).digest()[:8]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
