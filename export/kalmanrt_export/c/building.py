"""Compiling a model's C on this machine: to run its self-test, or as a native library."""

import subprocess

from kalmanrt import KalmanrtError, Model
from kalmanrt.engines import native_file
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt_compiler.toolchain import ADVICE, CompileError, built, find_compiler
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


def run_self_test(sources: Sources) -> bool:
    """False if it cannot be run here: there is no compiler, or it builds for another machine. Raises if it fails."""
    if (compiler := find_compiler()) is None:
        return False
    try:
        with built(
            compiler, sources.files, "-std=c99", *(n for n in sources.files if n.endswith(".c")), "-lm"
        ) as program:
            result = subprocess.run([program], capture_output=True, text=True)
    except (CompileError, OSError):
        return False
    if result.returncode:
        raise ExportError(f"The C differs from its model, so it was not written: {result.stdout.strip()}")
    return True


def native_library(sources: Sources, model: Model) -> bytes:
    """The content of a `.so` file, which has been loaded and found to agree with `model`."""
    if (compiler := find_compiler()) is None:
        raise KalmanrtError(f"--format native needs a C compiler, which CC may name. {ADVICE}")
    files = sources.files | {"native-library.c": sources.native}
    try:
        with built(compiler, files, "-std=c99", *_NATIVE_FLAGS, "native-library.c", "-lm") as library:
            content = native_file.pack(
                library.read_bytes(), model.description, model.engine.identity, model.engine.sensors
            )
    except CompileError as error:
        raise KalmanrtError(str(error)) from None
    if not sources.reference.agrees_with(NativeEngine(content, "The native library")):
        raise ExportError("The native library differs from its model, so it was not written.")
    return content
