"""Compiling a model's C on this machine: to run its self-test, or as a native library."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kalmanrt import KalmanrtError, Model
from kalmanrt.engines import native_file
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt_export.c.sources import Sources
from kalmanrt_export.verification import ExportError

# None of these changes what NaN means, as -ffast-math would.
_NATIVE_FLAGS = (
    "-O3",
    "-march=native",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fPIC",
    "-shared",
    "-fvisibility=hidden",
)


def find_compiler() -> list[str] | None:
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


@contextmanager
def _built(compiler: list[str], files: dict[str, str], *arguments: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text)
        command = [*compiler, "-std=c99", *arguments, "-lm", "-o", "built"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if result.returncode:
            raise KalmanrtError(f"{shlex.join(command)} failed:\n{result.stderr[-2000:]}")
        yield folder / "built"


def run_self_test(sources: Sources) -> bool:
    """False if it cannot be run here: there is no compiler, or it builds for another machine. Raises if it fails."""
    if (compiler := find_compiler()) is None:
        return False
    try:
        with _built(compiler, sources.files, *(name for name in sources.files if name.endswith(".c"))) as program:
            result = subprocess.run([program], capture_output=True, text=True)
    except (KalmanrtError, OSError):
        return False
    if result.returncode:
        raise ExportError(f"The C differs from its model, so it was not written: {result.stdout.strip()}")
    return True


def native_library(sources: Sources, model: Model) -> bytes:
    """The content of a `.so` file, which has been loaded and found to agree with `model`."""
    if (compiler := find_compiler()) is None:
        raise KalmanrtError("--format native needs a C compiler. Install gcc or clang, or name one in CC.")
    files = sources.files | {"native-library.c": sources.native}
    with _built(compiler, files, *_NATIVE_FLAGS, "native-library.c") as library:
        content = native_file.pack(library.read_bytes(), model.description, model.engine.identity, model.engine.sensors)
    if not sources.reference.agrees_with(NativeEngine(content, "The native library")):
        raise ExportError("The native library differs from its model, so it was not written.")
    return content
