"""The errors that a user can cause, and the wording that they share."""

import difflib
import reprlib
from collections.abc import Iterable


class KalmanrtError(Exception):
    """A mistake in the input. Its message is complete: show it without a traceback."""


class ModelError(KalmanrtError):
    """A model file or a saved track cannot be used."""


class NewerFormatError(ModelError):
    """It was written by a later kalmanrt."""


class LogError(KalmanrtError):
    """A log cannot be read."""


class ReadingError(KalmanrtError):
    """A reading was refused, and its track is as it was. `code` names the cause for programs."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class UnknownStateError(KalmanrtError, KeyError):
    """An estimate was asked for a state that its model does not have."""

    __str__ = Exception.__str__


def state_index(name: str, names: tuple[str, ...], kind: str = "state") -> int:
    try:
        return names.index(name)
    except ValueError:
        raise UnknownStateError(f"Unknown {kind} {quoted(name)}. {suggestion(name, names)}") from None


def check_format(
    source: object, kind: str, found: int, known: int, error: type[KalmanrtError] = NewerFormatError
) -> None:
    if found > known:
        raise error(f"{source} has {kind} format {found}, and this kalmanrt reads up to {known}. Upgrade kalmanrt.")


_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


def quoted(value: object) -> str:
    """A user's value for a message: escaped, and cut when long."""
    return _SHORT.repr(value)


def suggestion(name: object, known: Iterable[str]) -> str:
    """The sentence that follows a complaint about `name`: its nearest match, else the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    if not by_lower:
        return "There are none to choose from."
    if nearest := difflib.get_close_matches(str(name)[:100].lower(), by_lower, n=1, cutoff=0.5):
        return f"Did you mean {quoted(by_lower[nearest[0]])}?"
    shown = [quoted(choice) for choice in list(by_lower.values())[:20]]
    return f"The choices are {', '.join(shown)}{', …' if len(by_lower) > len(shown) else '.'}"
