"""Converting a bag that is mostly images: its time over what rosbags needs for the same topics, and its memory."""

import io
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from benchmarks.pairing import paired
from kalmanrt_logs.maps.converting import convert
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import load_map
from kalmanrt_logs.maps.merging import Request
from kalmanrt_report.text import table

_MAP = "[columns]\n" + "".join(
    f'{name}_{axis} = "/imu.{field}.{axis}"\n'
    for name, field in (("gyro", "angular_velocity"), ("accel", "linear_acceleration"))
    for axis in "xyz"
)
_PEAK = """import atexit, resource, runpy
atexit.register(lambda: print(resource.getrusage(0).ru_maxrss))
runpy.run_module("kalmanrt_cli", run_name="__main__")"""


def write_bag(path: Path, seconds: int) -> None:
    """An IMU at 200 Hz, and 10 images of 300 kB a second."""
    store, random = get_typestore(Stores.ROS2_JAZZY), np.random.default_rng(0)

    def made(kind: str, *values: Any) -> Any:
        return store.types[kind.replace("/", "/msg/")](*values)

    pixels, unknown = random.integers(256, size=300_000, dtype=np.uint8), np.zeros(9)
    with Writer(path, version=9, storage_plugin=StoragePlugin.MCAP) as writer:
        imu, camera = (
            writer.add_connection(f"/{kind.lower()}", f"sensor_msgs/msg/{kind}", typestore=store)
            for kind in ("Imu", "Image")
        )
        for count in range(200 * seconds):
            time = 1_700_000_000 * 10**9 + count * 5_000_000
            header = made("std_msgs/Header", made("builtin_interfaces/Time", *divmod(time, 10**9)), "")
            rate, force = (made("geometry_msgs/Vector3", *random.normal(size=3)) for _ in range(2))
            message = made(
                "sensor_msgs/Imu",
                header,
                made("geometry_msgs/Quaternion", 0, 0, 0, 1),
                unknown,
                rate,
                unknown,
                force,
                unknown,
            )
            writer.write(imu, time, store.serialize_cdr(message, imu.msgtype))
            if count % 20 == 0:
                image = made("sensor_msgs/Image", header, 500, 600, "mono8", 0, 600, pixels)
                writer.write(camera, time, store.serialize_cdr(image, camera.msgtype))


def by_library(bag: Path) -> int:
    with AnyReader([bag]) as reader:
        for connection, _, data in reader.messages([link for link in reader.connections if link.topic == "/imu"]):
            reader.deserialize(data, connection.msgtype)
    return 1


def by_us(bag: Path, map_: Path) -> int:
    convert(io.StringIO(), [(bag, None)], Request(load_map(map_), LocalFrame(None, None, print), print))
    return 1


def main() -> None:
    rows = [["seconds", "bag, MB", "time over rosbags'", "peak, MB"]]
    for seconds in (60, 600):
        with tempfile.TemporaryDirectory() as name:
            (map_ := Path(name, "map.toml")).write_text(_MAP)
            write_bag(bag := Path(name, "bag"), seconds)
            ratio = paired({"library": partial(by_library, bag), "ours": partial(by_us, bag, map_)}, 5)["ours"].ratio
            command = [sys.executable, "-c", _PEAK, "convert", str(bag), "--map", str(map_), "-o", f"{name}/log.csv"]
            size, peak = sum(file.stat().st_size for file in bag.iterdir()), int(subprocess.check_output(command))
            rows.append([str(seconds), f"{size / 1e6:,.0f}", f"{ratio:.2f}", f"{peak / 1024:.0f}"])
    print(table(rows))


if __name__ == "__main__":
    main()
