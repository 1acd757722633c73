"""The system files of an experiment: a built-in one, changed as `experiments.toml` says."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from kalmanrt_models.systems.catalogue import built_in_text


def system_text(name: str, changes: Mapping[str, Any]) -> str:
    """The keys of `changes` are those below, or else keys of the file, each of which is set wherever it stands."""
    changes = dict(changes)
    size = changes.pop("size", 3 if name.startswith("lorenz") else 2)
    text = _canonical(size) if name == "linear" and size > 2 else built_in_text(name)
    if degrees := changes.pop("turn_f", 0):
        text = _with_matrix(text, "next", _rotation(degrees, 2) @ np.array([[1, 1], [0, 1]]))
    if degrees := changes.pop("turn_h", 0):
        text = _with_matrix(text, "model", _rotation(degrees, size))
    if changes.pop("continuous", False):  # RK4 in steps of 2 ms is closer to the flow than the papers' own 10 µs
        text = re.sub(r"rate_matrix = .*\ntaylor_order = .*", "substeps = 10", text)
        for k, rate in enumerate(("10 * (x2 - x1)", "x1 * (28 - x3) - x2", "x1 * x2 - 8 / 3 * x3"), 1):
            text = text.replace(f"[states.x{k}]\n", f'[states.x{k}]\nrate = "{rate}"\n')
    for key in changes.pop("leave_out", ()):
        text = re.sub(rf"^{key} = .*\n", "", text, flags=re.MULTILINE)
    if "rate_matrix" not in text:
        text = text.replace("taylor_order = 5\n", "")
    for key, value in changes.items():
        text, count = re.subn(rf"^{key} = .*", f"{key} = {value}", text, flags=re.MULTILINE)
        assert count, f"{name} has no key {key}"
    return text


def noises(inverse_r2_db: float, nu_db: float) -> dict[str, float]:
    """As the papers give them: 1/r² and ν = q²/r², in dB."""
    r = 10 ** (-inverse_r2_db / 20)
    return {"r": r, "q": r * 10 ** (nu_db / 20)}


def _canonical(size: int) -> str:
    """F is I with a first row of ones. H is F with its columns reversed."""
    lines = ['name = "linear"', "dt = 1.0", "[constants]", "q = 1", "r = 1"]
    for k in range(1, size + 1):
        lines += [f"[states.x{k}]", "next = 0", "start_std = 0.0", 'noise_std = "q"']
    for k in range(1, size + 1):
        lines += [f"[observations.y{k}]", "model = 0", 'noise_std = "r"']
    motion = np.vstack([np.ones(size), np.eye(size)[1:]])
    return _with_matrix(_with_matrix("\n".join([*lines, ""]), "next", motion), "model", motion[:, ::-1])


def _rotation(degrees: float, size: int) -> NDArray[np.float64]:
    """In space, by that angle about each axis in turn."""
    angles = [degrees] * 3 if size == 3 else [0, 0, degrees]
    return np.asarray(Rotation.from_euler("xyz", list(map(math.radians, angles))).as_matrix()[:size, :size])


def _with_matrix(text: str, key: str, matrix: NDArray[np.float64]) -> str:
    rows = (" + ".join(f"{value!r} * x{k}" for k, value in enumerate(row, 1) if value) for row in matrix.tolist())
    return re.sub(rf"^{key} = .*", lambda _: f'{key} = "{next(rows)}"', text, flags=re.MULTILINE)
