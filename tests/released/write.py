"""Write what users may have stored, with the code of a release: `python -m tests.released.write FOLDER`.

Run it once, in a checkout of that release. The files that it writes are never changed afterwards.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import redis

from kalmanrt import Model, ReadingError
from kalmanrt_export.c import building
from kalmanrt_export.c.sources import c_sources
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from kalmanrt_service.settings import Settings
from tests.released.interface import interface
from tests.servers import redis_process
from tests.systems import ROBOT, SPINNER, write_log

SMALL = '{"encoder": [6], "hidden": 4}'
TRAININGS = {
    "ekf": ["--filter", "ekf"],
    "ukf": ["--filter", "ukf"],
    "adaptive": ["--set", "hidden=4"],
    "rkn": ["--filter", "rkn", "--set", f"gain={SMALL}", "--set", f"covariance={SMALL}"],
    "original-rkn": [
        "--filter",
        "rkn",
        "--set",
        "original=true",
        "--set",
        f"gain={SMALL}",
        "--set",
        f"covariance={SMALL}",
    ],
    "kalmannet1": ["--filter", "kalmannet1", "--set", "hidden=4", "--set", "encoder=6"],
    "rtsnet": [
        "--filter",
        "rtsnet",
        "--set",
        'widths={"gain_decoder": 8}',
        "--set",
        'backward_widths={"gain_decoder": 8}',
    ],
    "added-covariance": ["--from", "kalmannet1.safetensors", "--filter", "rkn", "--set", f"covariance={SMALL}"],
    "can-mle": ["--filter", "can-mle", "--set", "hidden=4"],
}
SAVED_AFTER = 10  # readings
MAP = """format = 1
[columns]
time = "t"
compass = { field = "course", unit = "deg" }
turn = { field = "rate", scale = -1.0, offset = 0.01 }
[[positions]]
latitude = "lat"
longitude = "lon"
north = "gps_north"
east = "gps_east"
[origin]
latitude = 48.0
longitude = 11.0
[estimates]
north = "north"
east = "east"
"""


def kalmanrt(*arguments):
    subprocess.run([sys.executable, "-m", "kalmanrt_cli", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def write_checkpoints(scratch):
    world = ROBOT.replace('model = "east"', 'model = "east + 0.3 * north"')  # for `adaptive` to correct
    drives = write_log(scratch / "drives.csv", world, 20, 40)
    Path("robot.toml").write_text(ROBOT)
    header, *rows = (
        line.split(",")[1:6] for line in write_log(scratch / "one.csv", world, 1, 20, 1).read_text().split()
    )
    for row in rows[6:9]:
        row[1:3] = "", ""
    Path("log.csv").write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
    for name, options in TRAININGS.items():
        kalmanrt("train", "robot.toml", drives, *options, "--updates", 40, "-o", f"{name}.safetensors")
        kalmanrt("export", f"{name}.safetensors", "-o", scratch / f"{name}.onnx")
        kalmanrt("run", scratch / f"{name}.onnx", "log.csv", "-o", f"{name}.csv")
    for name in ("adaptive", "rtsnet"):
        kalmanrt("smooth", f"{name}.safetensors", "log.csv", "-o", f"{name}-smoothed.csv")
    shutil.copy(scratch / "ekf.onnx", "robot.onnx")


def write_c(model):
    sources = c_sources(Path("robot.onnx").read_bytes(), model)
    Path("robot.h").write_text(sources.files["robot.h"])
    Path("robot.so").write_bytes(building.native_library(sources, model, "x86_64-linux-gnu").content)


def write_tracks(model, scratch):
    import httpx

    rows = np.genfromtxt("log.csv", delimiter=",", skip_header=1)[:SAVED_AFTER].tolist()
    for name, delay in (("plain", None), ("delayed", 1.0)):
        track = model.track(max_delay=delay)
        for time, *values in rows:
            track.step(values, time)
        Path(f"{name}.track").write_bytes(track.save())
    named = [{n: v for n, v in zip(model.inputs, row[1:], strict=True) if v == v} for row in rows]
    readings = [{"time": row[0], "values": values} for row, values in zip(rows, named, strict=True)]
    with redis_process(scratch) as process:
        for store in ("tracks.db", f"redis://127.0.0.1:{process.port}/0"):
            with Server(create_app([model], Settings(store, expire_seconds=1e10)), port=0).in_background() as server:
                url = f"http://{server.address}/v1/models/robot"
                replies = httpx.post(f"{url}/tracks/car/readings", json=readings, trust_env=False).json()
                described = httpx.get(url, trust_env=False).json()
        client = redis.Redis(port=process.port)
        keys = {k.decode(): {f.decode(): v.hex() for f, v in client.hgetall(k).items()} for k in client.keys("*/*")}
    Path("service.json").write_text(json.dumps({"reply": replies[-1], "model": described, "redis": keys}) + "\n")


def write_rotations(scratch):
    """A system file and a model of format 2, with a gate, and a saved track of format 3."""
    text = "format = 2" + SPINNER.replace("noise_std = 0.2 }", "noise_std = 0.2, gate = 4 }")
    (folder := Path("rotations")).mkdir()
    (system := folder / "spinner.toml").write_text(text)
    header, *rows = (line.split(",")[1:10] for line in write_log(scratch / "one.csv", text, 1, 20, 1).open())
    rows[7][5] = "3.5"  # for the gate to leave out
    (log := folder / "log.csv").write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
    drives = write_log(scratch / "spins.csv", text, 20, 40)
    for name in ("adaptive", "ekf"):
        kalmanrt("train", system, drives, *TRAININGS[name], "--updates", 40, "-o", folder / f"{name}.safetensors")
        kalmanrt("export", folder / f"{name}.safetensors", "-o", folder / "spinner.onnx")
        kalmanrt("run", folder / "spinner.onnx", log, "-o", folder / f"{name}.csv")
    track = Model.load(folder / "spinner.onnx").track(max_delay=0.5)
    for time, *values in np.genfromtxt(log, delimiter=",", skip_header=1)[:SAVED_AFTER].tolist():
        track.step(values, time)
    with suppress(ReadingError):
        track.step(values, -5)
    (folder / "refused.track").write_bytes(track.save(with_refusals=True))


def write_map():
    Path("map.toml").write_text(MAP)
    rows = (f"{k / 5},{48 - 3.6e-6 * k:.8f},{11 + 8e-7 * k:.8f},{171 + k % 3},0.0{k % 2}\n" for k in range(12))
    Path("recording.csv").write_text("t,lat,lon,course,rate\n" + "".join(rows))
    kalmanrt("run", "robot.onnx", "recording.csv", "--map", "map.toml", "-o", "mapped.csv")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        write_checkpoints(Path(folder))
        write_c(Model.load("robot.onnx"))
        write_tracks(Model.load("robot.onnx"), Path(folder))
        write_rotations(Path(folder))
        write_map()
    Path("interface.json").write_text(json.dumps(interface()).replace('], "', '],\n"') + "\n")
