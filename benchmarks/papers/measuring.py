"""Running one row, through the `kalmanrt` command. Every figure is an MSE in dB on the test log."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.commands import kalmanrt, scores, simulated_log, train_and_export, untrained_scores
from benchmarks.papers import odometry
from benchmarks.papers.experiments import Row
from benchmarks.papers.particle_filter import particle_means
from benchmarks.papers.scenarios import noises, system_text
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import load_system

_PARTICLES = {"pf": 100, "large-pf": 2000}  # as in KalmanNet's paper; enough to come near the best possible
_TUNING_MINUTES = 1


class Measuring:
    def __init__(self, row: Row, folder: Path, drives: Path, updates: int | None) -> None:
        self._options: list[object] = ["--updates", updates] if updates else []
        self._row, self._folder, self.given = row, folder, {}
        self._training, self._test = folder / "training.csv", folder / "test.csv"
        folder.mkdir(parents=True, exist_ok=True)
        if row.system == "odometry":
            texts = dict.fromkeys(("world", "model", "network"), odometry.SYSTEM)
            # Pieces overlap, so the validation needs a drive of its own: the shortest.
            short, *others = sorted(drives.glob("train-*.csv"), key=lambda drive: drive.stat().st_size)
            odometry.write_pieces(self._training, others, odometry.TRAINING_STRIDE)
            odometry.write_pieces(folder / "validation.csv", [short], odometry.TRAINING_STRIDE)
            self._options += ["--validate", folder / "validation.csv"]
            self.given["integration"] = odometry.write_pieces(
                self._test, sorted(drives.glob("test-*.csv")), odometry.LENGTH
            )
        else:
            common = noises(row.level, row.nu) | row.both
            changes = {"world": row.world, "model": row.model, "network": row.model | row.network}
            texts = {name: system_text(row.system, common | changed) for name, changed in changes.items()}
            simulated_log(self._training, texts["world"], *row.training, seed=1)
            simulated_log(self._test, texts["world"], *row.test, seed=2)
        for name, text in texts.items():
            (folder / f"{name}.toml").write_text(text)

    def trained(self, name: str, system: str, limit: float, options: Sequence[object]) -> tuple[float, float]:
        """(the figure, the minutes of training)"""
        model = self._folder / f"{name}.onnx"
        options = ["--minutes", limit, *options, *self._options]
        minutes = train_and_export(model, self._folder / f"{system}.toml", self._training, *options)
        if self._row.smooths:
            return self._smoothed(model.with_suffix(".safetensors")), minutes
        return scores(model, self._test)["mse_db"], minutes

    def baseline(self, name: str) -> float:
        file = self._folder / ("world.toml" if name == "informed" else "model.toml")
        if name == "tuned":
            return self.trained(name, "model", _TUNING_MINUTES, ["--filter", "ekf", "--window", 100])[0]
        if name == "ukf":
            (self._folder / "ukf.onnx").write_bytes(export_onnx(build_filter("ukf", load_system(file))))
            return float(scores(self._folder / "ukf.onnx", self._test)["mse_db"])
        if name in _PARTICLES:
            system, log = load_system(file), self._columns(self._test)
            seen = np.column_stack([log[name] for name in system.input_names]).reshape(*self._row.test, -1)
            means = particle_means(system, seen, _PARTICLES[name]).reshape(-1, system.m)
            return self._mse_db(dict(zip(system.state_names, means.T, strict=True)))
        return self._smoothed(file) if self._row.smooths else float(untrained_scores(file, self._test)["mse_db"])

    def _smoothed(self, source: Path) -> float:
        kalmanrt("smooth", source, self._test, "-o", self._folder / "smoothed.csv")
        return self._mse_db(self._columns(self._folder / "smoothed.csv"))

    def _mse_db(self, estimates: dict[str, np.ndarray]) -> float:
        truth, states = self._columns(self._test), load_system(self._folder / "world.toml").state_names
        return float(10 * np.log10(np.mean([(estimates[name] - truth[name]) ** 2 for name in states])))

    @staticmethod
    def _columns(path: Path) -> dict[str, np.ndarray]:
        table = np.genfromtxt(path, delimiter=",", names=True)
        return {name: table[name] for name in table.dtype.names or ()}
