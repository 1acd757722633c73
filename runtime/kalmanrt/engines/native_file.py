"""The native model file: a shared library, then JSON, the JSON's length, a SHA-256 of all that, and a mark.

All of it is checked before the library is loaded, because loading a cut-off one, or running one that was
built for another processor, ends the process with no message.
"""

import hashlib
import json
import platform
import re
import struct
from pathlib import Path
from typing import NamedTuple

from kalmanrt.description import Description, field
from kalmanrt.errors import ModelError, check_format

FORMAT = 1
_MARK = b"kalmanrt-native"
_LENGTH = struct.Struct("<Q")
_DIGEST_SIZE = 32
# The processor's flags that a compiler may make use of.
_INSTRUCTIONS = re.compile(r"(avx|sse|ssse|fma|f16c|bmi|abm|movbe|popcnt|gfni|asimd|sve|neon|vfp).*")


class NativeFile(NamedTuple):
    library: bytes
    description: Description
    identity: bytes  # that of the ONNX file that it came from
    sensors: str
    max_delay: float | None  # of its tracks, unless they are given another


def pack(
    library: bytes,
    description: Description,
    identity: bytes,
    sensors: str,
    machine: str | None = None,
    max_delay: float | None = None,
) -> bytes:
    """With a `machine`, it runs on Linux on any processor of that kind."""
    fields = {
        "format": FORMAT,
        "description": description.to_dict(),
        "identity": identity.hex(),
        "sensors": sensors,
        "platform": _platform() if machine is None else f"Linux on {machine}",
        "instructions": sorted(_instructions() or ()) if machine is None else [],
        **({"max_delay": float(max_delay)} if max_delay else {}),
    }
    text = json.dumps(fields).encode()
    body = library + text + _LENGTH.pack(len(text))
    return body + hashlib.sha256(body).digest() + _MARK


def unpack(content: bytes, source: str) -> NativeFile:
    body, digest = content[: -len(_MARK) - _DIGEST_SIZE], content[-len(_MARK) - _DIGEST_SIZE : -len(_MARK)]
    if not content.endswith(_MARK) or hashlib.sha256(body).digest() != digest:
        raise ModelError(f"{source} is cut off, stripped, damaged or not a kalmanrt model. Export it again.")
    try:
        end = len(body) - _LENGTH.size
        start = end - _LENGTH.unpack(body[end:])[0]
        fields = json.loads(body[start:end])
        check_format(source, "native", field(fields, "format", int), FORMAT)
        built_for, needed = field(fields, "platform", str), set(map(str, field(fields, "instructions", list)))
        description = Description.from_json(json.dumps(field(fields, "description", dict)), source)
        max_delay = field({"max_delay": 0.0} | fields, "max_delay", float) or None
        identity, sensors = (
            bytes.fromhex(field(fields, "identity", str)),
            field({"sensors": ""} | fields, "sensors", str),
        )
    except (ValueError, RecursionError, struct.error) as error:
        raise ModelError(f"{source} has damaged kalmanrt metadata: {error}.") from None
    advice = "Export it on this machine, or use the .onnx file."
    if built_for not in (_platform(), re.sub(r"armv\d+l$", "arm", _platform())):
        raise ModelError(f"{source} was built for {built_for}, and this is {_platform()}. {advice}")
    if (ours := _instructions()) is not None and (lacking := needed - ours):
        raise ModelError(f"{source} was built for a processor with {', '.join(sorted(lacking))}. {advice}")
    return NativeFile(body[:start], description, identity, sensors, max_delay)


def processor() -> str:
    """What a library that is built here may depend on."""
    return " ".join([_platform(), *sorted(_instructions() or [platform.node()])])


def _platform() -> str:
    return f"{platform.system()} on {platform.machine()}"


def _instructions() -> set[str] | None:
    """None where the system does not tell."""
    try:
        listed = re.search(r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    except OSError:
        return None
    return set(filter(_INSTRUCTIONS.fullmatch, listed[1].split())) if listed else None
