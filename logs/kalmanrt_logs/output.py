"""Writing a file whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TextIO

from kalmanrt.errors import KalmanrtError

PathLike = str | os.PathLike[str]
LOG_SUFFIXES = (".csv", ".parquet")
ESTIMATES_SUFFIXES = (*LOG_SUFFIXES, ".gpx", ".geojson", ".tum", ".mcap")


def suffix_of(path: PathLike | None, known: tuple[str, ...]) -> str:
    """Which of the `known` formats to write. A name with no extension, or with .txt, gets CSV."""
    suffix = Path(path or "").suffix.lower()
    if suffix in ("", ".txt") or suffix[1:].isdigit():
        return ".csv"
    if suffix not in known:
        raise KalmanrtError(f"Cannot write {path}: {suffix} is not one of {', '.join(known)}.")
    return suffix


def _check_not_among(target: Path, inputs: tuple[PathLike | None, ...]) -> None:
    """A folder stands for the files in it."""
    for given in (Path(given) for given in inputs if given and target.is_file() and os.path.exists(given)):
        if target.samefile(given) or (given.is_dir() and given.resolve() in target.resolve().parents):
            raise KalmanrtError(f"{target} is also an input, and writing it would destroy that. Choose another name.")


@contextmanager
def text_output(path: PathLike | None, *inputs: PathLike | None, is_direct: bool = False) -> Iterator[TextIO]:
    """As `file_output`. None and - are standard output."""
    if path is None or str(path) == "-":
        yield sys.stdout
        sys.stdout.flush()
        return
    with (
        file_output(path, *inputs, is_direct=is_direct) as draft,
        draft.open("w", encoding="utf-8", newline="") as file,
    ):
        yield file


def file_output(path: PathLike, *inputs: PathLike | None, is_direct: bool = False) -> AbstractContextManager[Path]:
    """As `replacing`, unless it `is_direct`: what a live source has sent cannot be read again, and goes straight in."""
    _check_not_among(Path(path), inputs)
    return nullcontext(Path(path)) if is_direct else replacing(path)


@contextmanager
def replacing(path: PathLike, *inputs: PathLike | None) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block succeeds. It spares `inputs`.

    The draft is created at once, so that a bad `path` fails before long work rather than after it.
    """
    target = Path(path)
    _check_not_among(target, inputs)
    if target.is_dir():
        raise KalmanrtError(f"Cannot write {target}: it is a folder.")
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        yield target
        return
    final = target.resolve()
    draft = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        draft.touch()
    except OSError as error:
        raise KalmanrtError(f"Cannot write {target}: {error.strerror}.") from None
    try:
        yield draft
        if final.exists():
            shutil.copymode(final, draft)
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)
