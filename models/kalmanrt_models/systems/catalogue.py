"""Finding a system's text: in a file, or among the built-in systems. Needs no torch."""

import codecs
import re
from pathlib import Path

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_logs.text.source import legacy_text

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.toml"))}
_MAX_BYTES = 1_000_000


def built_in_text(name: str) -> str:
    if name not in BUILT_IN:
        raise KalmanrtError(f"There is no built-in system {quoted(name)}. {suggestion(name, BUILT_IN)}")
    return BUILT_IN[name].read_text("utf-8")


def system_text(name_or_path: str | Path) -> str:
    path = Path(name_or_path)
    if not path.is_file() and str(name_or_path) in BUILT_IN:
        return built_in_text(str(name_or_path))
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        hint = "" if path.suffix else f" Nor is it a built-in system. {suggestion(path.name, BUILT_IN)}"
        raise KalmanrtError(f"Cannot read {path}: {error.strerror}.{hint}") from None
    if len(content) > _MAX_BYTES:
        raise KalmanrtError(f"{path} is not a system file: it is larger than {_MAX_BYTES:,} bytes.")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16", "replace") if is_utf16 else content.decode("utf-8-sig", "surrogateescape")
    if "\0" in text:
        raise KalmanrtError(f"{path} is not a system file: it is not text.")
    return re.sub("\r*\n|\r", "\n", legacy_text(text)).rstrip("\x1a")
