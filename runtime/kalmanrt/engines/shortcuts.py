"""Shorter graphs of the same step, which a model file may hold for the commonest cases.

An ONNX graph does all its work on every row: it starts a track, carries the noise of a long step, and takes in absent
sensors with a gain of zero. A shortcut is for a running track and a usual step.
"""

import base64
import binascii
import json
import zlib
from typing import NamedTuple

from kalmanrt.description import field
from kalmanrt.errors import ModelError

KEY, FORMAT = "kalmanrt.shortcuts", 1
_GRAPHS, _MOST_BYTES = ("usual", "blank", "full"), 2**26


class Shortcuts(NamedTuple):
    longest_dt: float
    usual: bytes  # an ONNX model with the tensors of the whole one
    blank: bytes  # for a reading with no observations
    full: bytes  # for one with no absent value


def pack(shortcuts: Shortcuts) -> str:
    graphs = {key: base64.b64encode(zlib.compress(getattr(shortcuts, key))).decode() for key in _GRAPHS}
    return json.dumps({"format": FORMAT, "longest_dt": shortcuts.longest_dt, **graphs})


def unpack(text: str, source: str) -> Shortcuts | None:
    """None for a newer format: the whole graph does without them."""
    try:
        fields = json.loads(text)
        if field(fields, "format", int) > FORMAT:
            return None
        packed = (base64.b64decode(field(fields, key, str)) for key in _GRAPHS)
        return Shortcuts(field(fields, "longest_dt", float), *map(_inflated, packed))
    except (ValueError, binascii.Error, zlib.error, RecursionError) as error:
        raise ModelError(f"{source} has damaged kalmanrt metadata: {error}.") from None


def _inflated(packed: bytes) -> bytes:
    content = (stream := zlib.decompressobj()).decompress(packed, _MOST_BYTES)
    if not stream.eof:
        raise ValueError("a shortcut is cut off, or too large")
    return content
