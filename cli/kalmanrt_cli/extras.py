"""Loading the extra that a command needs."""

from importlib import import_module

from kalmanrt_cli.terminal import busy


def require(extra: str) -> None:
    from kalmanrt.extras import check_installed

    check_installed(extra)
    if extra == "train":
        with busy("loading torch"):
            for module in ("torch", "sympy"):
                import_module(module)
