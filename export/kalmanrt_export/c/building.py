"""Compiling a model's C: to run its self-test, or as a native library for this processor or another."""

import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from kalmanrt.engines import native_file
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt.errors import KalmanrtError, quoted
from kalmanrt.model import Model
from kalmanrt_compiler.toolchain import ADVICE, CompileError, built, find_compiler, find_cross_compiler
from kalmanrt_export.c.sources import Sources
from kalmanrt_export.errors import ExportError

# None of these changes what NaN means, as -ffast-math would.
_NATIVE_FLAGS = ("-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno")
_LIBRARY_FLAGS = ("-fPIC", "-shared", "-fvisibility=hidden", "native-library.c", "-lm")
_TARGET = re.compile(r"([a-z][a-z0-9_]*)(?:-[a-z]+)?-linux-[a-z0-9.]+")


class Library(NamedTuple):
    content: bytes  # of a `.so` file
    assurance: str  # how it was checked


def _self_test(sources: Sources, compiler: list[str], *flags: str, emulator: str | None = None) -> bool:
    """False if it cannot be run here. Raises if it fails."""
    files = [name for name in sources.files if name.endswith(".c")]
    try:
        with built(compiler, sources.files, *flags, *files, "-lm") as program:
            result = subprocess.run([*filter(None, [emulator]), program], capture_output=True, text=True)
    except (CompileError, OSError):
        return False
    if result.returncode:
        raise ExportError(f"The C differs from its model, so it was not written: {result.stdout.strip()}")
    return True


def run_self_test(sources: Sources) -> bool:
    """False if there is no compiler, or it builds for another machine. Raises if the test fails."""
    return (compiler := find_compiler()) is not None and _self_test(sources, compiler, "-std=c99")


def native_library(sources: Sources, model: Model, target: str | None = None) -> Library:
    """With a `target` it is for any processor of that kind, and otherwise for this very one."""
    if target is not None and not (triple := _TARGET.fullmatch(target)):
        raise KalmanrtError(f"--target names a Linux system, as aarch64-linux-gnu does; got {quoted(target)}.")
    if (compiler := find_compiler() if target is None else find_cross_compiler(target)) is None:
        advice = ADVICE if target is None else f"Install {target}-gcc, or run: pip install ziglang"
        raise KalmanrtError(f"--format native needs a C compiler, which CC may name. {advice}")
    files, machine = sources.files | {"native-library.c": sources.native}, triple[1] if target and triple else None
    try:
        with built(compiler, files, *_NATIVE_FLAGS, *["-march=native"] * (not target), *_LIBRARY_FLAGS) as library:
            engine, binary = model.engine, library.read_bytes()
    except CompileError as error:
        raise KalmanrtError(str(error)) from None
    content = native_file.pack(binary, model.description, engine.identity, engine.sensors, machine, sources.max_delay)
    if machine in (None, platform.machine()):
        if not sources.reference.agrees_with(NativeEngine(content, "The native library")):
            raise ExportError("The native library differs from its model, so it was not written.")
        return Library(content, "It agrees with onnxruntime.")
    emulator = shutil.which(f"qemu-{re.sub('(?<=^arm).*', '', str(machine))}")
    if emulator and _self_test(sources, compiler, *_NATIVE_FLAGS, "-static", emulator=emulator):
        return Library(content, f"Its C passes the self-test under {Path(emulator).name}.")
    return Library(content, "It could not be run here. With qemu-user installed, export tests it.")
