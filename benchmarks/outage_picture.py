"""Draw docs/outage.png: the test drive of rtk-drive through its outages. Run benchmarks.real first."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import kalmanrt_export
from kalmanrt.engines.engine import Floats

_BLUE, _CHI_SQUARE_95 = "#1565c0", 5.991
_CURVES = {"a plain EKF": "#e65100", "our system file": "#7cb342", "the same, tuned": _BLUE}


def ellipse(estimates: dict[str, Floats], row: int) -> Ellipse:
    across, both, along = (estimates[f"cov_{pair}"][row] for pair in ("east_east", "north_east", "north_north"))
    variances, axes = np.linalg.eigh([[across, both], [both, along]])
    width, height = 2 * np.sqrt(_CHI_SQUARE_95 * variances)
    centre, angle = (estimates["east"][row], estimates["north"][row]), np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
    return Ellipse(centre, width, height, angle=angle, color=_BLUE, alpha=0.2, linewidth=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/real/rtk-drive"))
    parser.add_argument("--trained", type=Path, default=Path("build/real/rtk-drive-ours-0.safetensors"))
    given = parser.parse_args()
    log = np.genfromtxt(path := given.data / "test.csv.gz", delimiter=",", names=True)
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            kalmanrt_export.export(source, Path(folder, "model.onnx")).run(path, covariance=True)
            for source in (given.data / "system.toml", Path("examples/rtk-drive/system.toml"), given.trained)
        ]
    scored = np.flatnonzero(~np.isnan(log["north"]))
    time, truth, is_out = log["time"][scored], log[scored], log["outage"][scored] == 1
    errors = [np.hypot(run["north"][scored] - truth["north"], run["east"][scored] - truth["east"]) for run in runs]
    outages = np.split(np.flatnonzero(is_out), np.flatnonzero(np.diff(np.flatnonzero(is_out)) > 1) + 1)
    shown = max(outages, key=lambda outage: errors[0][outage].max())
    rows, before = scored[shown], truth[max(shown[0] - 12, 0) : shown[0]]

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    plane, course = figure.subplots(1, 2, width_ratios=(2, 3))
    plane.plot(before["east"], before["north"], ".", color="0.4", markersize=4, label="last fixes")
    plane.plot(truth["east"][shown], truth["north"][shown], color="black", linewidth=1, label="truth")
    for drawn, error, color, label in zip(runs, errors, _CURVES.values(), _CURVES, strict=True):
        plane.plot(drawn["east"][rows], drawn["north"][rows], color=color)
        course.plot(time, error, color=color, label=label)
    for row in rows[::-8]:
        plane.add_patch(ellipse(runs[-1], row))
    for drawn in outages:
        course.axvspan(time[drawn[0]], time[drawn[-1]], color="0.9", linewidth=0)
    plane.set(title="The plain EKF's worst outage, with the tuned 95% ellipses", xlabel="east, m", ylabel="north, m")
    plane.set_aspect("equal", "datalim")
    course.set(title="All five: 15 s each without GNSS", xlabel="time, s", ylabel="error, m", ylim=(0, None))
    for axes in (plane, course):
        axes.legend(frameon=False)
        axes.title.set_fontsize(10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig("docs/outage.png", dpi=110)


if __name__ == "__main__":
    main()
