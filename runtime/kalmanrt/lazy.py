"""A package's names, each imported when it is first used: light commands import modules of heavy packages."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from kalmanrt.extras import check_installed


def lazily(package: str, homes: Mapping[str, str], extras: Mapping[str, str] | None = None) -> Callable[[str], Any]:
    """The package's `__getattr__`. `homes` has each name's module, and `extras` the one that it needs, if any."""

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if extras and name in extras:
            check_installed(extras[name])
        return getattr(import_module(homes[name]), name)

    return get
