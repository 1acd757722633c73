"""Live sources, all on loopback: a pipe, python-can's virtual bus, and a real mosquitto."""

import json
import os
import queue
import shutil
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import can
import numpy as np
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from kalmanrt import Model, bundled
from kalmanrt_logs.reading.reader import Log, log_options
from kalmanrt_logs.running.replay import follow
from tests.recordings.making import DBC, gga
from tests.recordings.test_maps import PLACE, POSITIONS
from tests.servers import Process, eventually, free_port
from tests.systems import CART, made_model, model_bytes

COMMAND = [sys.executable, "-m", "kalmanrt_cli"]
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto")


def test_a_can_bus_feeds_a_track_through_a_bad_frame_and_a_drop(tmp_path, monkeypatch):
    (tmp_path / "car.dbc").write_text(DBC)
    model, warnings = Model.load(bundled.MODELS[-1]), []
    log = Log(
        "can://virtual/test",
        model.description,
        log_options({"dbc": str(tmp_path / "car.dbc")}, warn=warnings.append),
        False,
    )
    track, found = model.track(), follow(model, log)
    with can.Bus("test", "virtual", preserve_timestamps=True) as sender:

        def send(identifier, data, time):
            sender.send(can.Message(1.7e9 + time, identifier, is_extended_id=False, data=data))

        for step in range(8):
            send(512, struct.pack("<ii", 500 * step, -250), step / 2)
            send(512, b"cut", step / 2)
            send(999, b"other", step / 2)
            send(256, struct.pack("<Hh", 65535 if step == 5 else 1000, 100), step / 2 + 0.25)
            track.step({"gps_north": 5.0 * step, "gps_east": -2.5}, step / 2)
            wanted = track.step([None, None, None if step == 5 else 10, 0.01], step / 2 + 0.25).mean
            np.testing.assert_allclose([next(found), next(found)][1].estimates.mean[0], wanted, atol=1e-4)
        assert "Position at" in warnings[0]
        receive, calls = can.BusABC.recv, []

        def failing(bus, timeout):
            calls.append(bus)
            if len(calls) == 1:
                raise can.CanOperationError("unplugged")
            send(256, struct.pack("<Hh", 1000, 100), 5)
            return receive(bus, timeout)

        monkeypatch.setattr(can.BusABC, "recv", failing)
        assert next(found).block.times == 1.7e9 + 5 and calls[0] is not calls[1]
    assert "lost (unplugged)" in warnings[-2] and "reconnected" in warnings[-1]


@pytest.mark.parametrize("form", ["nmea", "csv", "json"])
def test_a_pipe_goes_through_a_map_a_line_at_a_time(tmp_path, form):
    (tmp_path / "place.onnx").write_bytes(model_bytes(PLACE))
    fields = {"nmea": ("GGA.latitude", "GGA.longitude"), "csv": ("lat", "lon"), "json": ("fix.lat", "fix.lon")}[form]
    (tmp_path / "map.toml").write_text(POSITIONS.replace('"lat"', f'"{fields[0]}"').replace('"lon"', f'"{fields[1]}"'))
    lines = {
        "nmea": [gga("000001", "4800.000,N"), gga("000002")[:-4] + "00\n" + gga("000002", "4800.060,N")],
        "csv": ["time,lat,lon\n1,48,11\n", "2,x,11\n2,48.001,11\n"],
        "json": [
            '{"time": 1, "fix": {"lat": 48, "lon": 11}}\n',
            '{"ti\n{"time": 2, "fix": {"lat": 48.001, "lon": 11}}\n',
        ],
    }[form]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*COMMAND, "run", "place.onnx", "-", "--map", "map.toml"], cwd=tmp_path, text=True, **pipes
    ) as run:
        print(lines[0], end="", file=run.stdin, flush=True)
        header, first = run.stdout.readline().strip().split(","), run.stdout.readline()
        rest, warned = run.communicate(lines[1])
    last = dict(zip(header, map(float, rest.split(",")), strict=True))
    assert first.startswith("1,0,0,") and (last["time"], last["latitude"]) == pytest.approx((2, 48.001), abs=1e-8)
    assert warned.count("skipped") == 1 and run.returncode == 0


@contextmanager
def listening(port):
    """A client, and the estimates that come to it."""
    client, inbox = Client(CallbackAPIVersion.VERSION2), queue.Queue()
    client.on_message = lambda _, __, message: inbox.put(json.loads(message.payload))
    client.connect("127.0.0.1", port)
    client.subscribe("car/estimates", qos=1)
    client.loop_start()
    try:
        yield client, inbox
    finally:
        client.disconnect()
        client.loop_stop()


@needs_mosquitto
@pytest.mark.parametrize("command", ["run", "run with a map", "stream"])
def test_mqtt_goes_in_and_out_through_a_bad_message_and_a_restart(tmp_path, command, server):
    port, log = free_port(), tmp_path / "warnings"
    (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    (tmp_path / "map.toml").write_text('[columns]\nplace = "car/in/gps.x"')
    key, more = ("x", ["--map", "map.toml"]) if "map" in command else ("place", [])
    words = [command.split()[0], server.stream_url("cart") if command == "stream" else "cart.onnx"]
    words += [f"mqtt://127.0.0.1:{port}/car/in/#", "-o", f"mqtt://127.0.0.1:{port}/car/estimates", *more]
    track, times = made_model(CART).track(), iter(range(1, 1000))

    def exchange(client, inbox):
        """Until the command has subscribed, what is sent is lost."""

        def answered():
            client.publish("car/in/gps", json.dumps({"time": (time := next(times)), key: 2.0 * time}))
            try:
                return inbox.get(timeout=0.5)
            except queue.Empty:
                return None

        return eventually(answered, 40)

    with (
        Process([MOSQUITTO, "-c", tmp_path / "broker.conf"], port, stderr=subprocess.DEVNULL) as broker,
        log.open("w") as file,
    ):
        run = subprocess.Popen([*COMMAND, *words], cwd=tmp_path, stderr=file)
        try:
            with listening(port) as (client, inbox):
                first = exchange(client, inbox)
                assert first["x"] == pytest.approx(track.step({"place": 2 * first["time"]}, first["time"])["x"])
                client.publish("car/in/gps", b"\xff{")
                assert exchange(client, inbox)["time"] > first["time"]
                eventually(lambda: "JSON" in log.read_text())
            broker.kill()
            broker.start()
            with listening(port) as (client, inbox):
                assert exchange(client, inbox)["x_std"] < first["x_std"] * 2
            run.terminate()
            assert run.wait(30) == 0
        finally:
            run.kill()
    assert "Reconnecting" in log.read_text() and "Traceback" not in log.read_text()


def test_a_source_that_is_not_there_is_an_error_that_hides_the_password(kalmanrt):
    Path("cart.onnx").write_bytes(model_bytes(CART))
    error = kalmanrt("run", "cart.onnx", f"mqtt://me:secret@127.0.0.1:{free_port()}/in", status=1).err
    assert "Cannot connect to mqtt://me@127.0.0.1" in error and "secret" not in error
    assert "DBC" in kalmanrt("run", "cart.onnx", "can://virtual/none", status=1).err
