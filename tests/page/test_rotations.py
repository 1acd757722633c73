"""Both pages draw a rotation as roll, pitch and yaw."""

from pathlib import Path

import numpy as np
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from kalmanrt_report.plots.drawn import drawn_covariance, drawn_points
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from tests.page.looking import pixels
from tests.page.test_live_page import download, drop
from tests.systems import SPINNER, made_model, model_bytes, read_columns, write_log

DRAWN = """async ([model, step]) => new (await import("./page/drawn.js")).Drawn(model).step(step)"""


def test_the_report(page, kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    kalmanrt("evaluate", "model.onnx", "--log", write_log(Path("log.csv"), SPINNER, 1, 50), "--report", "report.html")
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator("#states")).to_contain_text("q_pitch less truth, deg")
    expect(page.locator("#states canvas")).to_have_count(4)


def test_the_live_page(page, kalmanrt):
    model, log = made_model(SPINNER), write_log(Path("log.csv"), SPINNER, 1, 50)
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    turn, covariance = Rotation.from_euler("ZYX", [2, -0.7, 1]), np.diag([1, 1e-4, 4e-4, 9e-4])
    step = {"mean": [5, *turn.as_quat(scalar_first=True)], "covariance": covariance.tolist()}
    with Server(create_app([model]), port=0).in_background() as server:
        page.goto(f"http://{server.address}")
        expect(page.locator("#status")).to_contain_text("No named track")
        drop(page, "log.csv", log.read_text())
        found, ran = read_columns(download(page)), read_columns(kalmanrt("run", "model.onnx", log).out)
        expect(page.locator("#states")).to_contain_text("q_yaw")
        assert pixels(page, "#states", "model-0") > 20
        drawn = page.evaluate(DRAWN, [model.description.to_dict(), step])
        page.goto(f"http://{server.address}/docs")
    assert list(found) == list(ran)
    np.testing.assert_allclose([*found.values()], [*ran.values()], atol=1e-5)

    angles = turn.as_euler("ZYX", degrees=True)[::-1]
    slope = ((turn * Rotation.from_rotvec(1e-6 * np.eye(3))).as_euler("ZYX", degrees=True)[:, ::-1] - angles).T / 1e-6
    ours = drawn_points(model.description.space, np.array([step["mean"]]))
    spread = drawn_covariance(model.description.space, ours, covariance[None])[0]
    for mean, own in ((drawn["mean"], np.array(drawn["covariance"])), (ours[0], spread)):
        np.testing.assert_allclose(mean, [5, *angles])
        np.testing.assert_allclose(own[1:, 1:], slope @ covariance[1:, 1:] @ slope.T, rtol=1e-4)
