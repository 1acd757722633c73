"""Live sources, all on loopback: a pipe, python-can's virtual bus, and a real mosquitto."""

import json
import os
import queue
import select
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
from tests.systems import CART, made_model, model_bytes, read_columns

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


@contextmanager
def running(tmp_path, *words, **pipes):
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    with (tmp_path / "warnings").open("w") as file:
        run = subprocess.Popen([*COMMAND, "run", "cart.onnx", *words], cwd=tmp_path, stderr=file, text=True, **pipes)
        with run:
            try:
                yield run
            finally:
                run.kill()


@pytest.mark.parametrize("more", [[], ["--map", "map.toml"]])
def test_a_first_message_settles_nothing_and_a_live_file_grows_as_it_runs(tmp_path, more):
    (tmp_path / "map.toml").write_text('[columns]\nplace = "place"')
    lines, track = (
        ['{"status": "online"}', '{"place": 1}', '{"time": 5, "place": 2}', '{"time": 7, "place": 6}'],
        made_model(CART).track(),
    )
    wanted = [track.step({"place": place}, time)["x"] for place, time in ((1, None), (2, 5), (6, 7))]
    with running(tmp_path, "-", "-o", "out.csv", *more, stdin=subprocess.PIPE) as run:
        print(*lines, sep="\n", file=run.stdin, flush=True)
        eventually(lambda: (tmp_path / "out.csv").exists() and (tmp_path / "out.csv").read_text().count("\n") == 4, 40)
        run.terminate()
        assert run.wait(30) == 0
    assert read_columns((tmp_path / "out.csv").read_text())["x"] == pytest.approx(wanted)


@contextmanager
def broker(tmp_path):
    port = free_port()
    (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n")
    with Process([MOSQUITTO, "-c", tmp_path / "broker.conf"], port, stderr=subprocess.DEVNULL) as process:
        yield port, process


@needs_mosquitto
def test_a_filter_does_not_feed_on_its_estimates_and_tells_of_a_refusal(tmp_path):
    with broker(tmp_path) as (port, process):
        topics = f"mqtt://127.0.0.1:{port}/car/#", "-o", f"mqtt://127.0.0.1:{port}/car/estimates"
        with running(tmp_path, *topics), listening(port) as (client, inbox):
            eventually(lambda: client.publish("car/in", '{"time": 1, "place": 0}') and not inbox.empty(), 40)
            client.publish("car/in", '{"time": 2, "place": 0}', qos=1)
            client.publish("car/in", '{"time": 3, "place": 0}', qos=1)
            while inbox.get(timeout=10)["time"] < 2:
                pass
            assert inbox.get(timeout=10)["time"] == 3
            with pytest.raises(queue.Empty):
                inbox.get(timeout=0.5)
            process.kill()
            (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous false\n")
            process.start()
            eventually(lambda: "refuses to reconnect (Not authorized)" in (tmp_path / "warnings").read_text(), 40)


@needs_mosquitto
def test_sigterm_with_a_slow_consumer_loses_no_reading(tmp_path):
    with (
        broker(tmp_path) as (port, _),
        running(tmp_path, f"mqtt://127.0.0.1:{port}/in", stdout=subprocess.PIPE) as run,
        listening(port) as (client, _),
    ):
        eventually(
            lambda: client.publish("in", '{"time": 0, "place": 0}') and select.select([run.stdout], [], [], 0)[0], 40
        )
        for time in range(1, 3001):
            client.publish("in", json.dumps({"time": time, "place": time / 7}), qos=1).wait_for_publish(10)
        select.select([], [], [], 1)  # for the broker to hand on the last
        run.terminate()
        times = read_columns(run.communicate(timeout=60)[0])["time"]
    assert [time for time in times if time] == list(range(1, 3001)) and run.returncode == 0
