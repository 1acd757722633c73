"""KalmanNet's Table X on other drives: the Segway's position from its odometry alone, 200 s at a time."""

from pathlib import Path

import numpy as np

LENGTH, TRAINING_STRIDE = 200, 10
SYSTEM = """
name = "odometry"
dt = 1.0
states.north = { next = "north + dt * v_north", start_std = 0.0 }
states.v_north = { next = "v_north", start = "odometer_north", start_std = 0.3 }
states.east = { next = "east + dt * v_east", start_std = 0.0 }
states.v_east = { next = "v_east", start = "odometer_east", start_std = 0.3 }
observations.odometer_north = { model = "v_north", noise_std = 0.3 }
observations.odometer_east = { model = "v_east", noise_std = 0.3 }
motion.noise_covariance = [
  ["0.1 * dt**3 / 3", "0.1 * dt**2 / 2", 0, 0],
  ["0.1 * dt**2 / 2", "0.1 * dt", 0, 0],
  [0, 0, "0.1 * dt**3 / 3", "0.1 * dt**2 / 2"],
  [0, 0, "0.1 * dt**2 / 2", "0.1 * dt"],
]
"""


def write_pieces(log: Path, drives: list[Path], stride: int) -> float:
    """Each piece is a track that starts at the origin. Gives the MSE of adding up the odometry, in dB."""
    pieces = []
    for drive in drives:
        rows = np.genfromtxt(drive, delimiter=",", names=True)
        speed = (rows["wheel_left"] + rows["wheel_right"]) / 2
        velocity = speed[:, None] * np.column_stack([np.cos(rows["compass"]), np.sin(rows["compass"])])
        position = np.column_stack([rows["north"], rows["east"]])
        for first in range(1, len(rows) - LENGTH + 1, stride):
            piece = np.hstack(
                [velocity[first : first + LENGTH], position[first : first + LENGTH] - position[first - 1]]
            )
            pieces += [piece] * bool(np.isfinite(piece).all())
    table = np.column_stack([np.arange(len(pieces)).repeat(LENGTH), np.vstack(pieces)])
    np.savetxt(log, table, "%.9g", ",", header="track,odometer_north,odometer_east,north,east", comments="")
    return float(10 * np.log10(np.mean([(piece[:, :2].cumsum(0) - piece[:, 2:]) ** 2 for piece in pieces])))
