"""Shorter graphs of the same step, which a model file may hold for the commonest cases.

An ONNX graph does all its work on every row: it starts a track, carries the noise of a long step, and takes in absent
sensors with a gain of zero. A shortcut is for a running, healthy track and a usual step. Where its result is not
finite, that of the whole graph counts: from format 2 on, that is how it hands over a gate which gives way.
"""

import base64
import binascii
import json
import zlib
from typing import NamedTuple

from kalmanrt.description import field
from kalmanrt.errors import ModelError

KEY, FORMAT = "kalmanrt.shortcuts", 2
_MOST_BYTES = 2**26


class Graphs(NamedTuple):
    usual: bytes  # an ONNX model with the tensors of the whole one
    blank: bytes  # for a reading with no observations
    full: bytes  # for one with no absent value


class Shortcuts(NamedTuple):
    longest_dt: float
    batch: Graphs
    single: Graphs | None = None  # quicker, and for a batch of one alone


def pack(shortcuts: Shortcuts) -> str:
    groups = {
        name: {key: base64.b64encode(zlib.compress(graph)).decode() for key, graph in graphs._asdict().items()}
        for name, graphs in (("batch", shortcuts.batch), ("single", shortcuts.single))
        if graphs
    }
    return json.dumps({"format": FORMAT, "longest_dt": shortcuts.longest_dt, **groups})


def unpack(text: str, source: str) -> Shortcuts | None:
    """None for a newer format: the whole graph does without them."""
    try:
        fields = json.loads(text)
        if field(fields, "format", int) > FORMAT:
            return None
        groups = (field(fields, name, dict) for name in ("batch", "single")[: 1 + ("single" in fields)])
        graphs = (Graphs(*(_inflated(field(group, key, str)) for key in Graphs._fields)) for group in groups)
        return Shortcuts(field(fields, "longest_dt", float), *graphs)
    except (ValueError, binascii.Error, zlib.error, RecursionError) as error:
        raise ModelError(f"{source} has damaged kalmanrt metadata: {error}.") from None


def _inflated(packed: str) -> bytes:
    content = (stream := zlib.decompressobj()).decompress(base64.b64decode(packed), _MOST_BYTES)
    if not stream.eof:
        raise ValueError("a shortcut is cut off, or too large")
    return content
