"""Write a simulated drive as a ROS 2 bag, for the tutorial: python simulated_bag.py monday --seed 1"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

import kalmanrt_models

ORIGIN = 48.1, 11.6, 520.0
START = 1_700_000_000 * 10**9  # ns
TYPES = get_typestore(Stores.ROS2_JAZZY)


def message(kind: str, *fields: object) -> Any:
    return TYPES.types[kind.replace("/", "/msg/")](*fields)


def vector(x: float = 0.0, z: float = 0.0) -> Any:
    return message("geometry_msgs/Vector3", x, 0.0, z)


def fix(header: object, north: float, east: float) -> Any:
    status = message("sensor_msgs/NavSatStatus", -1 if np.isnan(north) else 0, 1)
    index = pymap3d.ned2geodetic(*np.nan_to_num([north, east]), 0, *ORIGIN)
    return message("sensor_msgs/NavSatFix", header, status, *index, np.zeros(9), 0)


def messages(time: int, row: dict[str, float]) -> dict[str, Any]:
    """By topic. ROS counts a turn to the left as positive, and the simulation one to the right."""
    header = message("std_msgs/Header", message("builtin_interfaces/Time", *divmod(time, 10**9)), "car")
    level, unknown = message("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.zeros(9)
    twist = message("geometry_msgs/Twist", vector(x=row["wheel_speed"]), vector())
    turn, gravity = vector(z=-row["yaw_rate"]), vector(z=9.81)
    return {
        "/imu": message("sensor_msgs/Imu", header, level, unknown, turn, unknown, gravity, unknown),
        "/wheels": message("geometry_msgs/TwistStamped", header, twist),
        "/fix": fix(header, row["gps_north"], row["gps_east"]),
        "/rtk/fix": fix(header, row["north"], row["east"]),
    }


def write_bag(path: Path, minutes: float, seed: int) -> None:
    drive, topics = kalmanrt_models.simulate("vehicle", steps=round(120 * minutes), seed=seed), {}
    with Writer(path, version=9, storage_plugin=StoragePlugin.MCAP) as writer:
        for values in zip(*drive.values(), strict=True):
            row = dict(zip(drive, values, strict=True))
            for topic, message in messages(time := START + round(row["time"] * 1e9), row).items():
                if topic not in topics:
                    topics[topic] = writer.add_connection(topic, message.__msgtype__, typestore=TYPES)
                writer.write(topics[topic], time, TYPES.serialize_cdr(message, message.__msgtype__))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="The bag's folder, which must not exist yet.")
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    write_bag(**vars(parser.parse_args()))
