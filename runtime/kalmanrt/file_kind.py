"""Telling our kinds of file apart, so that each can be opened, or refused by its right name."""

from enum import Enum
from pathlib import Path

_HEAD = 1024  # bytes


class FileKind(Enum):
    CHECKPOINT = "a checkpoint"
    TORCH = "a torch checkpoint"
    ONNX = "an ONNX model"
    NATIVE = "a native library"
    ZIP = "a zip archive"
    OTHER = "something else"


def kind_of(content: bytes) -> FileKind:
    if content[8:9] == b"{" and content[4:8] == bytes(4):  # safetensors: a 64-bit length, then JSON
        return FileKind.CHECKPOINT
    if content.startswith(b"PK\x03\x04"):
        return FileKind.TORCH if b"data.pkl" in content[:_HEAD] else FileKind.ZIP
    if content.startswith(b"\x80"):  # a pickle
        return FileKind.TORCH
    if content.startswith((b"\x7fELF", b"\xcf\xfa\xed\xfe")):  # Linux, macOS
        return FileKind.NATIVE
    return FileKind.ONNX if content.startswith(b"\x08") else FileKind.OTHER


def is_model(path: Path) -> bool:
    """Whether it is a `.onnx` file, or is named as one."""
    return file_kind(path) is FileKind.ONNX or path.suffix == ".onnx"


def file_kind(path: Path) -> FileKind:
    """OTHER for a file that cannot be read: whoever opens it next will say why."""
    try:
        with path.open("rb") as file:
            return kind_of(file.read(_HEAD))
    except OSError:
        return FileKind.OTHER
