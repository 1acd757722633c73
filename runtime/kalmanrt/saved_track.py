"""The bytes of `Track.save`: a header, the flat state, and a CRC-32 of both. All little-endian."""

import math
import struct
import zlib
from typing import TYPE_CHECKING

import numpy as np

from kalmanrt.errors import ModelError, check_format

if TYPE_CHECKING:
    from kalmanrt.model import Model

VERSION = 1
_MAGIC = b"KRTT"
_HEADER = struct.Struct("<4sH16sd")  # magic, version, start of the model's identity, time or NaN


def pack(model: "Model", state: bytes, time: float | None) -> bytes:
    header = _HEADER.pack(_MAGIC, VERSION, model.engine.identity, math.nan if time is None else time)
    body = header + np.frombuffer(state, model.dtype).astype(model.dtype.newbyteorder("<")).tobytes()
    return body + _checksum(body)


def unpack(model: "Model", saved: bytes) -> tuple[bytes, float | None]:
    """The state and the time in `saved`."""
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
    state = np.frombuffer(saved[_HEADER.size : -4], model.dtype.newbyteorder("<")).astype(model.dtype)
    return state.tobytes(), None if math.isnan(time) else time


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
