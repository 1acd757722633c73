import re
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect

from kalmanrt import bundled
from kalmanrt_client import Client
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from kalmanrt_service.settings import Settings
from tests.page.looking import drawing, fits, pixels
from tests.recordings.test_formats import ULOG
from tests.servers import eventually, free_port
from tests.systems import CART, WALK, made_model, model_bytes, read_columns

MARKUP = '<img src=x onerror=alert(1)> &"#?'


def drop(page, name, text):
    script = """([name, text]) => {
      const dataTransfer = new DataTransfer();
      dataTransfer.items.add(new File([text], name));
      document.querySelector("#plane").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    }"""
    page.evaluate(script, [name, text])


def download(page):
    with page.expect_download() as waiting:
        page.click("#download")
    return waiting.value.path().read_text()


@pytest.fixture
def demo():
    command = [sys.executable, "-m", "kalmanrt_cli", "demo", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield next(line.split()[-1] for line in process.stderr if "http://" in line)
        finally:
            process.terminate()


def test_the_demo_drives_on_the_page_and_a_dropped_log_gives_what_run_gives(page, demo, kalmanrt):
    page.goto(demo)
    expect(page.locator("#status")).to_contain_text("Reading")
    expect(page.locator("#track-rate")).to_have_text(re.compile(r"^[1-9].* messages/s"))
    expect(page.locator("#step-time")).to_contain_text("µs")
    assert [page.input_value(name) for name in ("#model", "#beside", "#across", "#up")] == [
        *("vehicle-adaptive", "vehicle-ekf", "east", "north")
    ]
    eventually(lambda: all(pixels(page, "#plane", color) > 50 for color in ("model-0", "model-1", "reading")))
    before = drawing(page)
    eventually(lambda: drawing(page) != before)
    expect(page.locator("#states canvas")).to_have_count(5)

    drop(page, "drive.csv", bundled.DRIVE.read_text())
    found = read_columns(download(page))
    expected = read_columns(kalmanrt("run", bundled.MODELS[-1], bundled.DRIVE).out)
    assert list(found) == list(expected)
    np.testing.assert_allclose([*found.values()], [*expected.values()], rtol=1e-3, atol=1e-2)

    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 360, "height": 740})
    eventually(lambda: fits(page) and pixels(page, "#plane", "model-0") > 50)
    expect(page.locator("body")).to_have_css("background-color", "rgb(16, 19, 24)")


def test_with_a_token_it_shows_names_as_text_and_leaves_the_track_to_its_client(page):
    models = [made_model(CART.replace('"m"', '"<b>m</b>"'), name=MARKUP), made_model(WALK, "kalmannet2", name="walk")]
    with Server(create_app(models, Settings(token="s3cr?t")), port=0).in_background() as server:
        with Client(server.stream_url(MARKUP), track=f"a/{MARKUP}", token="s3cr?t") as client:
            client.step({"place": 1}, time=1.7e9)
            page.goto(server.page_url)
            page.fill("#token", "s3cr?t")
            page.keyboard.press("Enter")
            expect(page.locator("#status")).to_have_text("Reading 1")
            assert client.step({"place": 2}, time=1.7e9 + 1).seq == 2
            expect(page.locator("#status")).to_have_text("Reading 2")
            expect(page.locator("#health")).to_have_text("")
            assert not client.step({"place": 900, "mixed": -900}, time=1.7e9 + 2).healthy
            expect(page.locator("#health")).to_have_text(f"Unhealthy: the readings disagree with {MARKUP}")
        for holder, text in (("#track", f"a/{MARKUP}"), (".legend", MARKUP), ("#states", "x, <b>m</b>")):
            expect(page.locator(holder)).to_contain_text(text)
        assert page.locator("img").count() == 0

        with Client(server.stream_url("walk"), track="plain", token="s3cr?t") as client:  # one state, no covariance
            page.goto(f"{server.page_url}?model=walk&track=plain")
            expect(page.locator("#status")).to_have_text("Waiting for a reading.")
            for value in (1, 5, 2):
                client.step({"gauge": value})
            eventually(lambda: pixels(page, "#states", "model-0") > 20)
        page.goto(f"{server.page_url}healthz")


def test_a_dropped_log_is_read_as_the_commands_read_it_and_its_faults_are_told(page, server, kalmanrt, tmp_path):
    text = "track;t;place;mixed;push\n=b;1,5;2,5;;\n<i>;0,5;1;2;1\n=b;1;3;;\n<i>;1;;;\n"
    (tmp_path / "log.csv").write_text(text)
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    page.goto(f"{server.page_url}?model=cart")
    page.fill("#columns", "time=t")
    page.set_input_files("#file", tmp_path / "log.csv")
    found = [line.split(",") for line in download(page).splitlines()]
    expected = [line.split(",") for line in kalmanrt("run", "cart.onnx", "log.csv", "--column=time=t").out.splitlines()]
    assert found[0] == expected[0] and [row[:-4] for row in found] == [row[:-4] for row in expected]
    np.testing.assert_allclose(*(np.float64([row[-4:] for row in rows[1:]]) for rows in (found, expected)), rtol=1e-5)
    expect(page.locator("#notes")).to_contain_text("time goes backwards")

    drop(page, "<u>.csv", "t,place,mixed,push\n1,2,,\n2,far,,\n")
    expect(page.locator("#notes")).to_contain_text("<u>.csv, line 3, column place: 'far'")
    expect(page.locator("#download")).to_be_hidden()
    assert "422" in page.errors.pop()


def serving(port, system, token=None):
    models = [made_model(system, name="own"), made_model(WALK, name="other")]
    return Server(create_app(models, Settings(token=token)), port=port).in_background()


def test_the_page_follows_a_restart_with_another_model_and_another_token(page):
    with serving(port := free_port(), CART) as server, Client(server.stream_url("own"), track="a") as client:
        client.step({"place": 1.0})
        page.goto(server.page_url)
        expect(page.locator("#model-rate")).to_contain_text("messages/s")
        page.select_option("#model", "other")
        expect(page.locator("#track")).to_have_text("none yet")
        page.select_option("#model", "own")
        expect(page.locator("#track")).to_have_text("a")
    expect(page.locator("#model-rate")).to_have_text("-")
    drop(page, "log.csv", "place\n1\n")
    expect(page.locator("#notes")).to_contain_text("The server does not answer")
    with serving(port, WALK):
        expect(page.locator("#states .caption b")).to_have_text(["level"])
    with serving(port, WALK, "new"):
        expect(page.locator("#status")).to_contain_text("token has changed")
        page.fill("#token", "new")
        page.click("#sign-in button")
        expect(page.locator("#model-rate")).to_contain_text("messages/s")
        page.goto(f"{server.page_url}healthz")
    page.errors[:] = [error for error in page.errors if not re.search("ERR_CONNECTION|401|WebSocket", error)]


def test_a_dropped_log_gets_what_run_says_and_the_field_takes_its_advice(page):
    with serving(0, CART) as server:
        page.goto(f"{server.page_url}?model=other")
        page.set_input_files("#file", {"name": "px4.ulg", "mimeType": "text/plain", "buffer": ULOG})
        expect(page.locator("#notes")).to_contain_text("px4.ulg: a map must name a field for gauge")
        drop(page, "log.csv", "my level\n" + "".join(f"{100 * (-1) ** k}\n" for k in range(40)))
        expect(page.locator("#notes")).to_contain_text("--column gauge=HEADER")
        page.fill("#columns", "--column 'gauge=my level'")
        page.press("#columns", "Enter")
        expect(page.locator("#notes")).to_contain_text("the track was unhealthy, with large innovations of gauge")
        expect(page.locator("#download")).to_be_visible()
        page.select_option("#model", "own")
        expect(page.locator("#download")).to_be_hidden()
        page.goto(f"{server.page_url}docs")
        for text in ("own/tracks/first/readings", "Authorization: Bearer", "/own/stream", "null is absent"):
            expect(page.locator("main")).to_contain_text(text)
        assert subprocess.check_output(page.inner_text("pre >> nth=0"), shell=True).startswith(b'{"track":"first"')
    page.errors[:] = [error for error in page.errors if "422" not in error]
