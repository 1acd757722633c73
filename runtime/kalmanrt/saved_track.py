"""The bytes of `Track.save`: a header, the flat state, any recent readings, and a CRC-32. All little-endian."""

import math
import struct
import zlib
from typing import TYPE_CHECKING

import numpy as np

from kalmanrt.errors import ModelError, check_format
from kalmanrt.recent import Kept, Recent

if TYPE_CHECKING:
    from kalmanrt.model import Model

VERSION = 2  # a track that keeps no readings is written as version 1
_MAGIC = b"KRTT"
_HEADER = struct.Struct("<4sH16sd")  # magic, version, start of the model's identity, time or NaN
_MAX_DELAY = struct.Struct("<d")


def pack(model: "Model", state: bytes, time: float | None, recent: Recent | None) -> bytes:
    body = _HEADER.pack(_MAGIC, VERSION if recent else 1, model.engine.identity, _or_nan(time)) + _swapped(model, state)
    if recent:
        entry = _entry(model)
        body += _MAX_DELAY.pack(recent.max_delay) + b"".join(
            entry.pack(kept.time, _or_nan(kept.time_before), *kept.values, _swapped(model, kept.state_before))
            for kept in recent.kept
        )
    return body + _checksum(body)


def unpack(model: "Model", saved: bytes) -> tuple[bytes, float | None, Recent | None]:
    """The state, the time and the recent readings in `saved`."""
    if not isinstance(saved, (bytes, bytearray, memoryview)) or saved[:4] != _MAGIC:
        raise ModelError("`resume` takes the bytes from `Track.save`, and this is something else.")
    if len(saved) < _HEADER.size:
        raise ModelError("The saved track is cut off.")
    _, version, identity, time = _HEADER.unpack_from(saved)
    check_format("The saved track", "track", version, VERSION)
    if saved[-4:] != _checksum(saved[:-4]):
        raise ModelError("The saved track is cut off or damaged.")
    if not model.engine.identity.startswith(identity):
        raise ModelError(
            f"The track was saved by another model ({identity.hex()[:12]}), "
            f"not by {model.name} ({model.identity[:12]})."
        )
    end, recent = _HEADER.size + _state_bytes(model), None
    if version > 1:
        entries = _entry(model).iter_unpack(saved[end + _MAX_DELAY.size : -4])
        kept = [Kept(at, values, _or_none(before), _swapped(model, state)) for at, before, *values, state in entries]
        recent = Recent(_MAX_DELAY.unpack_from(saved, end)[0], kept)
    return _swapped(model, saved[_HEADER.size : end]), _or_none(time), recent


def _entry(model: "Model") -> struct.Struct:
    """A kept reading: its time, the time before it or NaN, its values, and the state before it."""
    return struct.Struct(f"<{2 + len(model.inputs)}d{_state_bytes(model)}s")


def _state_bytes(model: "Model") -> int:
    return model.description.state_layout.size * model.dtype.itemsize


def _swapped(model: "Model", state: bytes) -> bytes:
    """From this machine's byte order to little-endian, or back."""
    return np.frombuffer(state, model.dtype).astype(model.dtype.newbyteorder("<")).tobytes()


def _or_nan(time: float | None) -> float:
    return math.nan if time is None else time


def _or_none(time: float) -> float | None:
    return None if math.isnan(time) else time


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
