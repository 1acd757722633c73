"""The bytes of `Track.save`: a header, the flat state, any refusals and recent readings, and a CRC-32.

All is little-endian. A track is written in the oldest version that holds it.
"""

import math
import struct
import sys
import zlib
from typing import NamedTuple

import numpy as np

from kalmanrt.errors import ModelError, check_format
from kalmanrt.recent import Kept, Recent
from kalmanrt.recovery import Refusals
from kalmanrt.stepper import Stepper

VERSION = 3
_MAGIC = b"KRTT"
_HEADER = struct.Struct("<4sH16sd")  # magic, version, start of the model's identity, time or NaN
_REFUSALS = struct.Struct("<Qd16s")
_MAX_DELAY = struct.Struct("<d")


class Saved(NamedTuple):
    state: bytes
    time: float | None
    recent: Recent | None = None
    refusals: Refusals | None = None


class OtherModelError(ModelError):
    """The saved track is whole, but is not of this model."""


def pack(model: Stepper, saved: Saved) -> bytes:
    state, time, recent, refusals = saved
    version = 3 if refusals else 2 if recent else 1
    body = _HEADER.pack(_MAGIC, version, model.engine.identity, _or_nan(time)) + _swapped(model, state)
    if refusals:
        body += _REFUSALS.pack(refusals.length, refusals.newest, refusals.suspects.to_bytes(16, "little"))
    if recent:
        entry = _entry(model, model.description.state_layout.size)
        body += _MAX_DELAY.pack(recent.max_delay) + b"".join(
            entry.pack(kept.time, _or_nan(kept.time_before), *kept.values, _swapped(model, kept.state_before))
            for kept in recent.kept
        )
    return body + _checksum(body)


def unpack(model: Stepper, saved: bytes) -> Saved:
    if not isinstance(saved, (bytes, bytearray, memoryview)) or saved[:4] != _MAGIC:
        raise ModelError("`resume` takes the bytes from `Track.save`, and this is something else.")
    if len(saved) < _HEADER.size:
        raise ModelError("The saved track is cut off.")
    _, version, identity, time = _HEADER.unpack_from(saved)
    check_format("The saved track", "track", version, VERSION)
    if saved[-4:] != _checksum(saved[:-4]):
        raise ModelError("The saved track is cut off or damaged.")
    description, is_ours = model.description, model.engine.identity.startswith(identity)
    sizes = [size for earlier, size in description.succeeds if earlier.startswith(identity.hex())]
    if not (is_ours or sizes):
        raise OtherModelError(
            f"The track was saved by another model ({identity.hex()[:12]}), "
            f"not by {model.name} ({model.identity[:12]})."
        )
    size = description.state_layout.size if is_ours else sizes[0]
    end, recent, refusals = _HEADER.size + size * model.dtype.itemsize, None, None

    def state_of(stored: bytes) -> bytes:
        return _swapped(model, stored) if is_ours else _migrated(model, _swapped(model, stored))

    state, rest = saved[_HEADER.size : end], saved[end:-4]
    if version > 2:
        length, newest, suspects = _REFUSALS.unpack_from(rest)
        refusals, rest = Refusals(length, newest, int.from_bytes(suspects, "little")), rest[_REFUSALS.size :]
    if rest:
        entries = _entry(model, size).iter_unpack(rest[_MAX_DELAY.size :])
        kept = [Kept(at, values, _or_none(before), state_of(old)) for at, before, *values, old in entries]
        recent = Recent(_MAX_DELAY.unpack_from(rest)[0], kept)
    return Saved(state_of(state), _or_none(time), recent, refusals)


def state_and_rest(saved: bytes) -> bytes:
    """What follows the header, of any model's track."""
    return saved[_HEADER.size :]


def _entry(model: Stepper, size: int) -> struct.Struct:
    """A kept reading: its time, the time before it or NaN, its values, and the state before it."""
    return struct.Struct(f"<{2 + len(model.inputs)}d{size * model.dtype.itemsize}s")


def _migrated(model: Stepper, earlier: bytes) -> bytes:
    """Every flat state begins with the estimate, the flags, the controls and the covariance. The rest starts anew."""
    description, old = model.description, np.frombuffer(earlier, model.dtype)
    state, shared = model.new_state(), slice(description.triangle_indices.stop)
    if old[description.running_index]:
        state = model.running_state(old[: len(model.states)], None, old[description.control_indices])
    state[shared] = old[shared]
    return state.tobytes()


def _swapped(model: Stepper, state: bytes) -> bytes:
    """From this machine's byte order to little-endian, or back."""
    return bytes(state) if sys.byteorder == "little" else np.frombuffer(state, model.dtype).byteswap().tobytes()


def _or_nan(time: float | None) -> float:
    return math.nan if time is None else time


def _or_none(time: float) -> float | None:
    return None if math.isnan(time) else time


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
