"""The native libraries that have been built for this user, by model and processor.

Loading a library runs its code, so nothing is taken from a folder that another user could write to.
"""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from kalmanrt.engines import native_file
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt.errors import ModelError
from kalmanrt.version import VERSION

FORMAT = 1
MOST_BYTES = 200 << 20


def folder() -> Path:
    usual = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("LOCALAPPDATA", "~/.cache")
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "kalmanrt", f"models-{FORMAT}")


def _entry(identity: bytes) -> Path:
    """A home folder may be shared by different machines."""
    key = hashlib.sha256(identity + f"{VERSION} {native_file.processor()}".encode()).hexdigest()
    return folder() / f"{key[:40]}.so"


def _is_private(facts: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)


def cached(model: bytes, source: str) -> NativeEngine | None:
    """For the content of a `.onnx` file. An entry has its own checksum, so one that is cut off counts as absent."""
    path = _entry(identity := hashlib.sha256(model).digest())
    with suppress(OSError, ModelError), path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())) and _is_private(path.parent.stat()):
            engine = NativeEngine(file.read(), source)
            with suppress(OSError):
                path.touch()
            return engine if engine.identity == identity else None
    return None


def keep(identity: bytes, library: bytes) -> None:
    """It only saves time, so no fault here is an error. Those that were used longest ago make room."""
    path = _entry(identity)
    with suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return
        descriptor, draft = tempfile.mkstemp(".part", dir=path.parent)
        with open(descriptor, "wb") as file:
            file.write(library)
        os.replace(draft, path)
        total, entries = 0, [(own.stat(), own) for own in path.parent.iterdir()]
        for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            if (total := total + facts.st_size) > MOST_BYTES:
                entry.unlink(missing_ok=True)
