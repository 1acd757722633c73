"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kalmanrt.errors import KalmanrtError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block succeeds.

    The draft is created at once, so that a bad `path` fails before long work rather than after it.
    """
    target = Path(path)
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
