"""Telling the user which extra is missing."""

from importlib.util import find_spec

from kalmanrt.errors import KalmanrtError

_MODULES = {
    "compile": ("onnx",),
    "serve": ("fastapi", "orjson", "prometheus_client", "redis", "uvicorn"),
    "train": ("onnx", "pydantic", "safetensors", "sympy", "torch"),
}


def check_installed(extra: str) -> None:
    for module in _MODULES[extra]:
        try:
            if find_spec(module):
                continue
        except ImportError:
            pass
        raise KalmanrtError(f'This needs {module}, which is not installed. Run: pip install "kalmanrt[{extra}]"')
