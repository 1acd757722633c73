"""--weights, --max-delay and --target, and C without torch."""

import hashlib
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kalmanrt import KalmanrtError, Model, ReadingError, bundled
from tests.export.test_c import DRIVER, SANITIZED
from tests.systems import CART, ROBOT, gappy_track, made_model, model_bytes

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
LIBRARY_DRIVER = """
#include <stdio.h>
#include <string.h>
#include "model.h"
int krt_native_one(const void *reading, const void *state, float *out);
int main(void) {
    float reading[MODEL_NUM_READING_VALUES], state[MODEL_STATE_SIZE] = {0}, out[MODEL_STATE_SIZE + 12];
    while (fread(reading, sizeof reading, 1, stdin) && !krt_native_one(reading, state, out)) {
        memcpy(state, out, sizeof state);
    }
    return fwrite(out + MODEL_STATE_SIZE, sizeof(float), 3, stdout) != 3;
}
"""


def in_c(kalmanrt, readings, *options, flags=()):
    kalmanrt("export", "model.onnx", "--format", "c", *options, "-o", ".")
    Path("driver.c").write_text(DRIVER)
    subprocess.run([*SANITIZED, *flags, "driver.c", "model.c", "-lm", "-o", "driver"], check=True)
    raw = subprocess.check_output(["./driver"], input=np.asarray(readings, np.float32).tobytes())
    return np.frombuffer(raw, np.float32).reshape(len(readings), -1)


@pytest.mark.parametrize(("weights", "most_bytes", "most_change"), [("float16", 0.6, 0.1), ("int8", 0.35, 2)])
def test_smaller_weights_cost_what_export_says(kalmanrt, weights, most_bytes, most_change):
    shutil.copy(bundled.MODELS[-1], "model.onnx")
    plain = kalmanrt("export", "model.onnx", "--format", "c", "-o", "plain")
    small = kalmanrt("export", "model.onnx", "--format", "c", "--weights", weights, "--log", bundled.DRIVE, "-o", "c")
    before, after = (int(re.search(r"which (\S+)", own.out)[1].replace(",", "")) for own in (plain, small))
    assert after < most_bytes * before

    kalmanrt("export", "model.onnx", "-o", "plain.so")
    kalmanrt("export", "model.onnx", "--weights", weights, "-o", "model.so")
    truth = np.genfromtxt(bundled.DRIVE, delimiter=",", names=True)["north"]
    errors = [Model.load(path).run(bundled.DRIVE)["north"] - truth for path in ("plain.so", "model.so")]
    change = 100 * (np.sqrt(np.nanmean(errors[1] ** 2) / np.nanmean(errors[0] ** 2)) - 1)
    assert 0 < abs(change) < most_change
    assert float(re.search(r"north by (\S+)%", small.err)[1]) == pytest.approx(change, abs=0.02)


def test_the_systems_own_numbers_are_never_rounded(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(ROBOT))
    kalmanrt("export", "model.onnx", "--format", "c", "-o", "plain")
    assert "changes nothing" in kalmanrt("export", "model.onnx", "--format", "c", "--weights", "int8", "-o", "c").err
    assert Path("c/model.c").read_text() == Path("plain/model.c").read_text()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("text", "kind"), [(CART, "adaptive"), (ROBOT, "ekf")], ids=["cart", "robot"])
def test_late_readings_in_c_equal_the_runtimes(kalmanrt, text, kind, seed):
    Path("model.onnx").write_bytes(model_bytes(text, kind))
    model, (values, times), random = made_model(text, kind), gappy_track(text, 300, seed), np.random.default_rng(seed)
    order = np.argsort(times + 7 * model.dt * random.random(300) * (random.random(300) < 0.3))
    track, newest, steps, expected = model.track(max_delay=5 * model.dt), None, [], []
    for row, time in zip(values[order], times[order], strict=True):
        steps.append(np.nan if newest is None else time - newest)
        newest = max(time, newest or time)
        try:
            expected.append([0, *track.step(row, time).mean])
        except ReadingError:
            expected.append([2, *expected[-1][1:]])
    found = in_c(kalmanrt, np.column_stack([values[order], steps]), "--max-delay", 5 * model.dt)
    assert 0 < np.count_nonzero(found[:, 0]) < np.less(steps, 0).sum() / 2
    np.testing.assert_allclose(found[:, : 1 + len(model.states)], expected, atol=2e-3, rtol=1e-4)


def test_a_reading_from_before_the_ring_is_refused(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(CART))
    readings = [*[[1, 2, 0, 0.1]] * 10, [1, 2, 0, -0.75], [1, 2, 0, -0.15]]
    found = in_c(kalmanrt, readings, "--max-delay", 2, flags=["-DMODEL_RING_SIZE=4"])
    assert found[:, 0].tolist() == [*[0] * 10, 2, 0]


def test_a_native_library_keeps_its_delay(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(CART))
    kalmanrt("export", "model.onnx", "--max-delay", 1, "-o", "model.so")
    late, ordered = Model.load("model.so").track(), made_model(CART).track()
    found, expected = (
        [own.step([t, 1, 0], t) for t in ts] for own, ts in ((late, [1, 2, 1.5]), (ordered, [1, 1.5, 2]))
    )
    np.testing.assert_allclose(found[-1].mean, expected[-1].mean, atol=1e-5)


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")) or platform.machine() == "aarch64",
    reason="needs gcc-aarch64-linux-gnu and qemu-user, on another processor",
)
def test_a_library_for_aarch64_runs_there_and_is_refused_here(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(ROBOT, "adaptive"))
    assert "qemu-aarch64" in kalmanrt("export", "model.onnx", "--target", "aarch64-linux-gnu", "-o", "libmodel.so").err
    with pytest.raises(KalmanrtError, match="aarch64"):
        Model.load("libmodel.so")
    kalmanrt("export", "model.onnx", "--format", "c", "-o", ".")
    model, (values, _) = made_model(ROBOT, "adaptive"), gappy_track(ROBOT)
    Path("driver.c").write_text(LIBRARY_DRIVER)
    subprocess.run(["aarch64-linux-gnu-gcc", "driver.c", "-L.", "-lmodel", "-o", "driver"], check=True)
    command = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "-E", "LD_LIBRARY_PATH=.", "driver"]
    raw = subprocess.check_output(command, input=np.float32([[*row, np.nan] for row in values]).tobytes())
    track = model.track()
    np.testing.assert_allclose(np.frombuffer(raw, np.float32)[-3:], [*map(track.step, values)][-1].mean, atol=1e-3)


def test_c_is_made_without_torch_and_names_its_units_and_its_model(tmp_path):
    (tmp_path / "cart.onnx").write_bytes(content := model_bytes(CART))
    hidden = "import sys; sys.modules.update(torch=None, sympy=None, pydantic=None, safetensors=None)"
    command = [sys.executable, "-c", f"{hidden}; import kalmanrt_cli.main as m; m.main()", "export", "cart.onnx"]
    for options in (["--format", "c", "-o", "."], ["-o", "cart.so"]):
        subprocess.run([*command, *options], cwd=tmp_path, check=True)
    header = (tmp_path / "cart.h").read_text()
    assert hashlib.sha256(content).hexdigest() in header and "CART_ESTIMATE_X 0 /* x, m */" in header
    assert Model.load(tmp_path / "cart.so").states == made_model(CART).states


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--weights", "int8", "-o", "m.onnx"], "go with --format c or native"),
        (["--target", "aarch64-linux-gnu", "--format", "c", "-o", "c"], "goes with --format native"),
        (["--target", "-fplugin=x", "-o", "m.so"], "names a Linux system"),
        (["--max-delay", "1e9", "-o", "m.so"], "from 0 to 2500"),
        (["--max-delay", "nan", "-o", "m.so"], "from 0 to 2500"),
    ],
)
def test_options_that_do_not_fit_are_refused(kalmanrt, options, message):
    Path("model.onnx").write_bytes(model_bytes(CART))
    assert message in kalmanrt("export", "model.onnx", *options, status=1).err
    assert [path.name for path in Path().iterdir()] == ["model.onnx"]
