"""The `vehicle` models and the simulated drive that come with the package. `make bundled` rebuilds them."""

from pathlib import Path

_FOLDER = Path(__file__).parent
MODELS = tuple(_FOLDER / f"vehicle-{name}.onnx" for name in ("ekf", "rkn", "adaptive"))
DRIVE = _FOLDER / "drive.csv"
