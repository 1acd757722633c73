"""Checking that an ONNX file names no other file, before onnxruntime would read that.

This walks the protobuf itself, as the runtime does without the onnx package.
"""

from collections.abc import Iterator

# For each kind of message, the fields that can lead to a tensor, by their numbers in onnx.proto.
_INSIDE = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}
_EXTERNAL_DATA = 13
_FIXED_SIZES = {1: 8, 5: 4}  # by wire type


def has_external_data(content: bytes) -> bool:
    """Raises `ValueError` if `content` is no protobuf."""
    pending = [("model", memoryview(content))]
    while pending:
        kind, message = pending.pop()
        for number, value in _nested(message):
            if (kind, number) == ("tensor", _EXTERNAL_DATA):
                return True
            if number in _INSIDE[kind]:
                pending.append((_INSIDE[kind][number], value))
    return False


def _nested(message: memoryview) -> Iterator[tuple[int, memoryview]]:
    index = 0
    while index < len(message):
        tag, index = _varint(message, index)
        if (wire := tag & 7) in _FIXED_SIZES:
            index += _FIXED_SIZES[wire]
        elif wire in (0, 2):
            value, index = _varint(message, index)
            if wire == 2:
                yield (tag & 0xFFFFFFFF) >> 3, message[index : index + value]
                index += value
        else:
            raise ValueError("it has a field of an unknown kind")
    if index > len(message):
        raise ValueError("a field ends early")


def _varint(message: memoryview, index: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(message[index : index + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, index + count + 1
    raise ValueError("a number ends early")
