"""Telling the user which extra a command needs."""

from importlib import import_module
from importlib.util import find_spec

from kalmanrt_cli.terminal import busy

_MODULES = {
    "compile": ("onnx",),
    "serve": ("fastapi", "orjson", "prometheus_client", "redis", "uvicorn"),
    "train": ("onnx", "pydantic", "safetensors", "sympy", "torch"),
}


def require(extra: str) -> None:
    for module in _MODULES[extra]:
        try:
            if find_spec(module):
                continue
        except ImportError:
            pass
        from kalmanrt import KalmanrtError

        raise KalmanrtError(f'This needs {module}, which is not installed. Run: pip install "kalmanrt[{extra}]"')
    if extra == "train":
        with busy("loading torch"):
            for module in ("torch", "sympy"):
                import_module(module)
