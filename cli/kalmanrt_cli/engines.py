"""Loading a model for a command: on which engine, and saying so."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kalmanrt.engines.cache import cached
from kalmanrt.errors import KalmanrtError
from kalmanrt.model import Model
from kalmanrt_cli.terminal import busy
from kalmanrt_logs.live.address import scheme_of

LONG_LOG = 20_000  # rows. On these a first run about wins back its compiling, and later ones have the library
_BYTES_PER_MESSAGE, _SAMPLE = 100, 1 << 16


def load_model(path: Path, engine: str, is_long: bool) -> tuple[Model, str]:
    """With the line that says which engine it has. `is_long` says that compiling would pay."""
    advice = ""
    if engine == "auto":
        with suppress(OSError):  # `Model.load` will say why
            if not is_long and (found := cached(path.read_bytes(), str(path))):
                return _told(Model(found, path.stem))
        advice = "For longer logs, --engine native compiles it once, and is several times as fast."
        if is_long:
            try:
                return load_model(path, "native", True)
            except KalmanrtError as error:
                advice = f"Compiled, it would be several times as fast. {str(error).splitlines()[0]}"
    elif engine == "native":
        with busy(f"compiling {path.stem}, unless that has been done"):
            return _told(Model.load(path, "native"))
    return _told(Model.load(path), advice)


def _told(model: Model, advice: str = "") -> tuple[Model, str]:
    on = "the native engine." if model.engine.name == "native" else f"onnxruntime. {advice}".rstrip()
    return model, f"{model.name} runs on {on}"


def are_long(logs: Iterable[str]) -> bool:
    """By their sizes alone. A live source is."""
    rows = 0.0
    for log in logs:
        if log == "-" or scheme_of(log):
            return True
        with suppress(OSError, ValueError):
            for file in filter(Path.is_file, Path(log).rglob("*") if Path(log).is_dir() else [Path(log)]):
                with file.open("rb") as content:
                    sample = content.read(_SAMPLE)
                is_text = b"\0" not in sample and b"\n" in sample
                rows += file.stat().st_size / (len(sample) / sample.count(b"\n") if is_text else _BYTES_PER_MESSAGE)
                if rows >= LONG_LOG:
                    return True
    return False
