"""Finding a C compiler, and running it."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

ADVICE = "Install gcc or clang, or run: pip install ziglang"


class CompileError(Exception):
    """The C compiler failed, or there is none."""


def find_compiler() -> list[str] | None:
    """$CC if that is set, else the system's, else the one in the `ziglang` package."""
    if named := os.environ.get("CC", "").strip():
        return shlex.split(named) if shutil.which(shlex.split(named)[0]) else None
    if found := next(filter(shutil.which, ("cc", "gcc", "clang")), None):
        return [found]
    return [sys.executable, "-m", "ziglang", "cc"] if find_spec("ziglang") else None


def find_cross_compiler(target: str) -> list[str] | None:
    """$CC if it is named after this triple, else GNU's for it, else the `ziglang` package's, else clang."""
    if (named := find_compiler()) and Path(named[0]).name.startswith(target):
        return named
    if shutil.which(f"{target}-gcc"):
        return [f"{target}-gcc"]
    if find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc", "-target", target]
    return ["clang", f"--target={target}"] if shutil.which("clang") else None


@contextmanager
def built(compiler: list[str], files: Mapping[str, str | bytes], *arguments: str) -> Iterator[Path]:
    """What the compiler makes of `files`, in a folder that is gone afterwards."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, content in files.items():
            (folder / file).write_bytes(content.encode() if isinstance(content, str) else content)
        command = [*compiler, *arguments, "-o", "built"]
        # In a session of its own, so that a Ctrl-C that only means "stop training" does not end it.
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", start_new_session=True
        )
        if result.returncode or not (folder / "built").exists():
            raise CompileError(f"{shlex.join(command)} failed:\n{result.stderr[-2000:]}")
        yield folder / "built"
