import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kalmanrt import Model
from kalmanrt_client import Client
from tests.systems import CART, WALK, made_model, model_bytes, write_log

COMMAND = [sys.executable, "-m", "kalmanrt_cli"]


def test_from_a_built_in_system_to_estimates(kalmanrt):
    kalmanrt("init", "vehicle", "-o", "car.toml")
    kalmanrt("simulate", "car.toml", "--tracks", 12, "--steps", 40, "--seed", 3, "-o", "log.csv")
    assert (
        kalmanrt("simulate", "vehicle", "--tracks", 12, "--steps", 40, "--seed", 3).out == Path("log.csv").read_text()
    )
    trained = kalmanrt("train", "car.toml", "log.csv", "--updates", 12, "--set", "hidden=8", "-o", "car.safetensors")
    assert "plain EKF" in trained.out and "trained adaptive" in trained.out and " left" in trained.err
    assert "hidden = 8" in kalmanrt("inspect", "car.safetensors").out
    kalmanrt("export", "car.safetensors", "-o", "car.onnx")
    assert "heading (rad, angle)" in kalmanrt("inspect", "car.onnx").out
    assert json.loads(kalmanrt("inspect", "car.onnx", "--json").out)["system"] == Path("car.toml").read_text()
    assert len(kalmanrt("run", "car.onnx", "log.csv").out.splitlines()) == 12 * 40 + 1


@pytest.fixture
def walk(kalmanrt):
    Path("walk.toml").write_text(WALK)
    write_log(Path("log.csv"), WALK, 20, 30)
    return ["train", "walk.toml", "log.csv", "-o", "walk.safetensors"]


def test_the_time_limit_ends_a_plan_that_would_take_days(kalmanrt, walk):
    result = kalmanrt(
        *walk, "--updates", 10**7, "--minutes", 0.05, "--validate", write_log(Path("v.csv"), WALK, 2, 9, 1)
    )
    assert "time limit" in result.err and "18 held-out rows" in result.out


def test_ctrl_c_leaves_a_usable_checkpoint(kalmanrt, walk):
    with subprocess.Popen([*COMMAND, *walk, "--minutes", "1"], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if " left" in line)
        process.send_signal(signal.SIGINT)
        assert "Interrupted" in process.stderr.read()
    assert process.returncode == 0
    kalmanrt("export", "walk.safetensors", "-o", "walk.onnx")
    assert 0 < Model.load("walk.onnx").track().step([1.0])["level"] < 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("train walk.toml log.csv --filter adaptiv -o out", "Did you mean 'adaptive'"),
        ("train walk.toml log.csv --set hiden=3 -o out", "Did you mean 'hidden'"),
        ("train walk.toml blind.csv --filter rkn -o out", "blind.csv has no ground truth"),
        ("train walk.toml absent.csv -o out", "absent.csv: No such file"),
        ("train walk.toml log.csv -o nowhere/out", "Cannot write nowhere/out"),
        ("simulate vehicel -o out", "Did you mean 'vehicle'"),
        ("init car", "constant-velocity"),
        ("init vehicle -o walk.toml", "may hold your edits"),
        ("export log.csv -o out", "log.csv: not valid TOML"),
        ("run absent.onnx log.csv -o out", "absent.onnx: No such file"),
        ("inspect walk.toml", "not an ONNX model"),
    ],
)
def test_a_mistake_is_one_message_and_no_file(kalmanrt, walk, arguments, expected):
    Path("blind.csv").write_text("gauge\n1\n2\n")
    error = kalmanrt(*arguments.split(), status=1).err
    assert expected in error and error.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["blind.csv", "log.csv", "walk.toml"]


@pytest.mark.parametrize(
    ("module", "arguments", "extra"), [("torch", "export vehicle -o x", "train"), ("fastapi", "demo", "serve")]
)
def test_a_missing_extra_gives_the_line_that_installs_it(kalmanrt, monkeypatch, module, arguments, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install "kalmanrt[{extra}]"' in kalmanrt(*arguments.split(), status=1).err


def test_a_light_command_loads_no_heavy_library(tmp_path):
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    arguments = ["evaluate", tmp_path / "cart.onnx", "--log", write_log(tmp_path / "log.csv", CART, 1, 5)]
    result = subprocess.run([sys.executable, "-X", "importtime", "-m", "kalmanrt_cli", *arguments], capture_output=True)
    assert result.returncode == 0 and not re.findall(rb"\b(torch|sympy|fastapi|pydantic|rich)\b", result.stderr)


def test_serve_names_a_model_by_its_file(tmp_path):
    (tmp_path / "my cart.onnx").write_bytes(model_bytes(CART))
    command = [*COMMAND, "serve", tmp_path / "my cart.onnx", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            with Client(process.stderr.readline().split()[-1]) as client:
                assert client.step({"place": 2}).mean == made_model(CART).track().step({"place": 2}).mean.tolist()
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()


def test_the_demo_needs_no_torch_and_shows_the_networks_ahead(tmp_path):
    code = "import sys; sys.modules['torch'] = sys.modules['sympy'] = None; import kalmanrt_cli.__main__"
    printed = subprocess.check_output([sys.executable, "-c", code, "demo", "--once"], text=True, cwd=tmp_path)
    errors = {name: float(error) for name, error in re.findall(r"^(\w+(?: GPS)?) +([\d.]+)", printed, re.MULTILINE)}
    assert max(errors["rkn"], errors["adaptive"]) < min(errors["ekf"], errors["raw GPS"])
