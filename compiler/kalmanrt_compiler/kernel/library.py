"""A kernel's C, compiled once and kept in the user's cache folder under a digest of all that went into it."""

import atexit
import ctypes
import functools
import hashlib
import math
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from kalmanrt_compiler.graph import UNARY
from kalmanrt_compiler.kernel.fusing import LONGEST_DOT
from kalmanrt_compiler.kernel.program import BINARY, KINDS, Program
from kalmanrt_compiler.toolchain import ADVICE, CompileError, built, find_compiler

_TEMPLATES = Path(__file__).with_name("templates")
_NATIVE = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
# None of these changes what NaN means, as -ffast-math would.
_FLAGS = ("-O2", _NATIVE, "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fPIC")
_MOST_BYTES = 200 << 20  # in the cache


def cache_folder() -> Path:
    usual = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("LOCALAPPDATA", "~/.cache")
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual)) / "kalmanrt" / "kernels"


def load(real: str, programs: Mapping[str, Program], tables: Mapping[str, Sequence[int]]) -> ctypes.CDLL:
    """`real` is float or double. The loops are the same for every kernel, so only the tables are compiled anew."""
    header = (_TEMPLATES / "kernel.h").read_text()
    parts = [header, *(_program_text(name, program) for name, program in programs.items())]
    parts += [f"const table {name} = {_table(values)};" for name, values in tables.items()]
    files: dict[str, str | bytes] = {"loops.o": loops(real), "step.c": "\n".join(parts)}
    content = _cached(".so", files, "-fPIC", "-shared", "step.c", "loops.o", "-lm")
    return _loaded(content)


@functools.cache
def _loaded(content: bytes) -> ctypes.CDLL:
    """A private copy, which no other process can replace or clear away."""
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
    (copy := Path(folder, "kernel.so")).write_bytes(content)
    try:
        return ctypes.CDLL(str(copy))
    except OSError as error:
        raise CompileError(f"A compiled kernel cannot be loaded: {error}") from None


def loops(real: str) -> bytes:
    """Raises `CompileError` if kernels cannot be built here."""
    cases = [f"EACH({name}, 1, v_{name}(X(1)))" for name in (*UNARY, "absent", "present")]
    cases += [f"EACH({name}, 2, v_{name}(X(1), X(2)))" for name in BINARY]
    for count in range(1, LONGEST_DOT + 1):
        for name, sign in (("plus", " + "), ("minus", " - ")):
            products = "".join(f"{sign}X({2 * k}) * X({2 * k + 1})" for k in range(1, count + 1))
            cases.append(f"EACH({name}{count}, {1 + 2 * count}, X(1){products})")
    files: dict[str, str | bytes] = {path.name: path.read_text() for path in sorted(_TEMPLATES.glob("*.[ch]"))}
    files |= {"kinds.h": f"enum {{ {', '.join(f'OP_{name}' for name in KINDS)} }};\n", "cases.h": "\n".join(cases)}
    return _cached(".o", files, *_FLAGS, f"-DIS_DOUBLE={int(real == 'double')}", "-c", "scan.c")


def _table(values: Sequence[int]) -> str:
    return f"{{{len(values)}, (const uint32_t[]){{{','.join(map(str, values or [0]))}}}}}"


def _program_text(name: str, program: Program) -> str:
    def spelt(value: float) -> str:
        return (
            value.hex() if math.isfinite(value) else "0.0 / 0.0" if value != value else f"{value > 0 or -1:d}.0 / 0.0"
        )

    tables = (program.code, program.inputs, program.outputs, [*program.weights], [*program.weights.values()])
    fields = [str(program.slots), *map(_table, (*tables, [*program.constants]))]
    fields.append(f"(const double[]){{{','.join(map(spelt, program.constants.values()))}}}")
    return "const program {} = {{\n{}\n}};".format(name, ",\n".join(fields))


def _cached(suffix: str, files: Mapping[str, str | bytes], *arguments: str) -> bytes:
    """An entry ends with its own SHA-256, so that one that is cut off or damaged is built again."""
    name = hashlib.sha256(repr((files, arguments, _processor())).encode()).hexdigest()[:40] + suffix
    path = cache_folder() / name
    with suppress(OSError):
        if (entry := path.read_bytes())[-32:] == hashlib.sha256(entry[:-32]).digest():
            with suppress(OSError):
                path.touch()
            return entry[:-32]
    if (compiler := find_compiler()) is None:
        raise CompileError(f"There is no C compiler. {ADVICE}")
    with built(compiler, files, *arguments) as result:
        content = result.read_bytes()
    with suppress(OSError):  # it only saves time
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        (draft := path.with_suffix(f".{os.getpid()}")).write_bytes(content + hashlib.sha256(content).digest())
        draft.replace(path)
        _trim(path.parent)
    return content


def _trim(folder: Path) -> None:
    total = 0
    for _, size, path in sorted(
        ((path.stat().st_mtime, path.stat().st_size, path) for path in folder.iterdir()), reverse=True
    ):
        if (total := total + size) > _MOST_BYTES:
            path.unlink()


@functools.cache
def _processor() -> str:
    """A home folder may be shared by different machines."""
    with suppress(OSError):
        if listed := re.search(r"^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return listed[0]
    return f"{platform.machine()} {platform.node()}"
