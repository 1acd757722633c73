"""A Python number that notes what it is compared with, and divided by."""

from collections.abc import Callable
from numbers import Real
from typing import Any


def spy(value: Any, marks: set[Any], moduli: set[Any]) -> Any:
    """What is computed from it by adding, or as a remainder, goes on noting."""
    kind: Any = float if isinstance(value, float) else int

    def method(name: str, notes: set[Any] | None, goes_on: bool) -> Callable[[Any, Any], Any]:
        def noting(self: Any, other: Any) -> Any:
            result = getattr(kind, name)(self, other)
            if notes is not None and isinstance(other, Real):
                notes.add(float(other) if other % 1 else int(other))  # type: ignore[call-overload]
            return spy(result, marks, moduli) if goes_on and result is not NotImplemented else result

        return noting

    methods: dict[str, Any] = {
        f"__{n}__": method(f"__{n}__", marks, False) for n in ("lt", "le", "eq", "ne", "ge", "gt")
    }
    methods |= {name: method(name, None, True) for name in ("__add__", "__radd__", "__sub__")}
    methods |= {"__mod__": method("__mod__", moduli, True), "__hash__": kind.__hash__}
    return type(kind.__name__, (kind,), methods)(value)
