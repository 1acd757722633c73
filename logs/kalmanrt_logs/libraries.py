"""Keeping the failures of other people's libraries from reaching the user as tracebacks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from kalmanrt.errors import KalmanrtError, LogError


@contextmanager
def importing(what: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        raise LogError(f'{what} needs {library}, which is not installed. Run: pip install "kalmanrt[logs]"') from None


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Libraries fail on a damaged file in any number of ways, and some print where the estimates go."""
    try:
        with importing(name), redirect_stdout(io.StringIO()):
            yield
    except (KalmanrtError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise LogError(f"{name} is damaged, or in a form of its format that cannot be read here: {cause}") from None
