"""Track several objects from a radar's unlabelled detections, among clutter: `python examples/many_objects.py`.

Each track says what the radar should read, and how likely each detection is. SciPy finds the likeliest assignment.
It needs the `train` extra, to export the model, and SciPy.
"""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from kalmanrt import Estimate, Model, Track
from kalmanrt_export import export

SYSTEM = """
name = "radar"
dt = 1.0
[states]
position = { parts = ["x", "y"], rate = "velocity", start = "range * [cos(bearing), sin(bearing)]", start_std = 30, noise_std = 0.1 }
velocity = { parts = ["vx", "vy"], rate = 0, start_std = 10, noise_std = 0.3 }
[observations]
range = { model = "norm(position)", noise_std = 2, unit = "m" }
bearing = { model = "atan2(y, x)", noise_std = 0.01, angle = true }
"""  # noqa: E501
REACH, DETECTED, CLUTTER = 1000.0, 0.9, 5  # metres; the share of scans that see an object; false detections a scan
# The cost of taking a track as missed, and its detection as clutter, whose density this is.
MISSED = -math.log((1 - DETECTED) / DETECTED * CLUTTER / (REACH * math.tau))
CONFIRMING_HITS, FATAL_MISSES = 4, 4  # a track that is not yet confirmed dies at its first miss

Detection = dict[str, float]


@dataclass
class Target:
    track: Track
    estimate: Estimate
    hits: int = 1
    misses: int = 0  # in a row


class Tracker:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._targets: list[Target] = []

    def scan(self, detections: list[Detection], time: float) -> list[Target]:
        """The confirmed targets after this scan. They choose first, as a new track is too unsure to be choosy."""
        confirmed = [target for target in self._targets if target.hits >= CONFIRMING_HITS]
        tentative = [target for target in self._targets if target.hits < CONFIRMING_HITS]
        left = _assign(tentative, _assign(confirmed, detections, time), time)
        self._targets = [target for target in confirmed if target.misses < FATAL_MISSES]
        self._targets += [target for target in tentative if not target.misses]
        for detection in left:
            track = self._model.track()
            self._targets.append(Target(track, track.step(detection, time)))
        return [target for target in self._targets if target.hits >= CONFIRMING_HITS]


def _assign(targets: list[Target], detections: list[Detection], time: float) -> list[Detection]:
    """Step each target, with its detection or with none. Gives the detections that are left."""
    costs = np.full((len(targets), len(detections) + len(targets)), MISSED)  # a spare column for each miss
    for row, target in enumerate(targets):
        expected = target.track.expect(time)
        costs[row, : len(detections)] = [-expected.log_likelihood(detection) for detection in detections]
    rows, columns = linear_sum_assignment(costs)
    for row, column in zip(rows, columns, strict=True):
        target, is_hit = targets[row], column < len(detections)
        target.estimate = target.track.step(detections[column] if is_hit else {}, time)
        target.hits, target.misses = target.hits + is_hit, 0 if is_hit else target.misses + 1
    return [detection for column, detection in enumerate(detections) if column not in columns]


def simulated_scans(seed: int) -> Iterator[tuple[float, dict[str, np.ndarray], list[Detection]]]:
    """(the time, the true positions, the detections). Two paths cross, one passes behind, and one comes and goes."""
    random = np.random.default_rng(seed)
    paths = {"a": (100, 500, 8, -3), "b": (100, 200, 8, 3), "c": (-400, 250, 0, -5), "d": (0, -700, 6, 4)}
    for time in range(100):
        truth = {name: np.array([x + vx * time, y + vy * time]) for name, (x, y, vx, vy) in paths.items()}
        if not 30 <= time < 70:
            del truth["d"]
        seen = [(math.hypot(x, y), math.atan2(y, x)) for x, y in truth.values() if random.random() < DETECTED]
        clutter = random.uniform((0, -math.pi), (REACH, math.pi), (random.poisson(CLUTTER), 2))
        points = np.vstack([np.reshape(seen, (-1, 2)) + random.normal(0, (2, 0.01), (len(seen), 2)), clutter])
        yield time, truth, [{"range": far, "bearing": angle} for far, angle in random.permutation(points).tolist()]


def radar_model() -> Model:
    with tempfile.TemporaryDirectory() as folder:
        (system := Path(folder, "radar.toml")).write_text(SYSTEM)
        return export(system, Path(folder, "radar.onnx"))


def main() -> None:
    tracker = Tracker(radar_model())
    for time, truth, detections in simulated_scans(seed=0):
        targets = tracker.scan(detections, time)
        if time % 10 == 9:
            indices = ", ".join(f"({target.estimate['x']:.0f}, {target.estimate['y']:.0f})" for target in targets)
            print(f"{time:2.0f} s: {len(detections):2} detections, {len(truth)} objects, tracks at {indices}")


if __name__ == "__main__":
    main()
