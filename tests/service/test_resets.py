"""Forecasts, resets and outputs through the service and its clients."""

import asyncio
import json
import shutil
import subprocess
from pathlib import Path

import pytest

from kalmanrt_client import AsyncClient, Client, ClientError, RefusedError
from tests.servers import serving
from tests.systems import SPINNER, made_model, model_bytes, read_columns, write_log

VALUES = {"dip": 0.3, "gyro_z": 0.5}
SCRIPT = f"""
import {{ Client }} from {json.dumps((Path(__file__).parents[2] / "clients/js/kalmanrt.js").as_uri())};
const client = new Client(process.argv[1], {{ track: "a/b c" }});
await client.step({json.dumps(VALUES)}, 1);
await client.step({json.dumps(VALUES)}, 1.1, {{ level: [3, 0.5] }});
console.log(JSON.stringify(await client.forecast(2.5)));
await client.close();
"""


@pytest.fixture
def service():
    with serving(SPINNER, max_delay=1) as running:
        yield running


def blocking(url):
    with Client(url, track="a/b c") as client:
        client.step(VALUES, 1)
        client.step(VALUES, 1.1, reset={"level": (3, 0.5)})
        ahead = client.forecast(2.5)
    return ahead._asdict() | {"outputs": ahead.outputs}


def asynchronous(url):
    async def run():
        async with AsyncClient(url, track="a/b c") as client:
            await client.step(VALUES, 1)
            await client.step(VALUES, 1.1, reset={"level": (3, 0.5)})
            return await client.forecast(2.5)

    return (ahead := asyncio.run(run()))._asdict() | {"outputs": ahead.outputs}


def javascript(url):
    if not shutil.which("node"):
        pytest.skip("needs node")
    node = ["node", "--no-warnings", "--experimental-websocket", "--input-type=module", "-e", SCRIPT, url]
    return json.loads(subprocess.check_output(node))


@pytest.mark.parametrize("client", [blocking, asynchronous, javascript])
def test_each_client_resets_and_forecasts_as_a_track_does(service, client):
    track = made_model(SPINNER).track()
    track.step(VALUES, 1)
    track.reset({"level": 3}, {"level": 0.5})
    track.step(VALUES, 1.1)
    found, expected = client(service.url), track.forecast(2.5)
    assert (found["seq"], found["time"], found["outputs"]) == (2, 3.6, expected.outputs)
    assert (found["mean"], found["covariance"]) == (expected.mean.tolist(), expected.covariance.tolist())
    assert service.track("a/b c").json()["time"] == 1.1


def test_a_refused_reading_takes_its_reset_with_it(service):
    with Client(service.url, track="car") as client:
        client.step(VALUES, 1)
        before = client.forecast(0)
        for values, reset, code in (
            ({"dip": 1e9}, {"level": (3, 0.5)}, "wild_reading"),
            ({}, {"level": (3, 0.5), "lever": (3, 0.5)}, "bad_reset"),
            ({}, {"level": ("3", 0.5)}, "bad_reset"),
            ({}, {"level": 3}, "bad_message"),
        ):
            with pytest.raises(RefusedError) as refusal:
                client.step(values, 2, reset)
            assert refusal.value.code == code and client.forecast(0) == before
        for bad in (-1, "nan", "soon"):
            with pytest.raises(ClientError, match="`ahead` is in seconds"):
                client.forecast(bad)


def test_streaming_writes_what_running_does(service, kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    write_log(Path("log.csv"), SPINNER, 2, 20)
    ran, streamed = (
        read_columns(kalmanrt(*words, "log.csv", "--covariance").out)
        for words in (["run", "model.onnx"], ["stream", service.url])
    )
    assert list(ran) == list(streamed) and all(ran[name] == pytest.approx(streamed[name], abs=1e-5) for name in ran)
