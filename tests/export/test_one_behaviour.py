"""What is written twice, in the Python runtime and in the C, makes the same decisions on the same streams."""

import ctypes
import math
import shutil
import subprocess

import numpy as np
import pytest

from kalmanrt import Model, ReadingError
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt_export.c.building import native_library
from kalmanrt_export.c.sources import c_sources
from tests.systems import CART, ROBOT, made_model, model_bytes

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::kalmanrt.PrecisionWarning"),
]
# Each time is a multiple of 1/64 s, so both sides compute the same steps.
GATED = ROBOT.replace("dt = 0.2", "dt = 0.25").replace("noise_std = 1.0", "noise_std = 1.0, gate = 5")
SYSTEMS = {"gated": (GATED, "ekf"), "learned": (GATED, "adaptive"), "cart": (CART, "ekf")}
STATUS = {"result_not_finite": 1, "time_backwards": 2, "too_late": 2, "wild_reading": 3}
DRIVER = """
#include <string.h>
#include "model.c"
static model_state state;
void begin(void) { memset(&state, 0, sizeof state); }
void reset(int index, float value, float std) { model_reset(&state, index, value, std); }
int forecast(const float *reading, float *estimate) {
    static model_state copy;
    copy = state;
    return model_step(&copy, reading, estimate, NULL);
}
int step(const float *reading, float *estimate, int *flags) {
    const int status = model_step(&state, reading, estimate, NULL);
    flags[0] = state.restarted;
    flags[1] = state.healthy;
    return status;
}
"""


class InC:
    def __init__(self, library, model):
        self._library, self._model, self.time = library, model, None
        library.begin()

    def _call(self, function, reading, *more):
        reading, estimate = np.array(reading, "f"), np.zeros(len(self._model.states), "f")
        return function(*(ctypes.c_void_p(part.ctypes.data) for part in (reading, estimate, *more))), estimate

    def step(self, values, time):
        """(the status, whether it restarted, whether it is healthy, the estimate)"""
        flags, dt = np.zeros(2, np.intc), math.nan if self.time is None else time - self.time
        status, estimate = self._call(self._library.step, [*values, dt], flags)
        if not status and (dt != dt or dt >= 0 or (flags[0] and dt < -self._library.max_delay)):
            self.time = time
        return status, bool(flags[0] and not status), bool(flags[1]), None if status else estimate

    def forecast(self, seconds):
        return self._call(self._library.forecast, [math.nan] * len(self._model.inputs) + [seconds])[1]

    def reset(self, value):
        self._library.reset(0, ctypes.c_float(value), ctypes.c_float(2))


class InPython:
    def __init__(self, model, max_delay):
        self.track = model.track(max_delay=max_delay)

    def step(self, values, time):
        try:
            estimate = self.track.step(values, time)
        except ReadingError as error:
            return STATUS[error.code], False, self.track.healthy, None
        return 0, estimate.restarted, estimate.healthy, estimate.mean

    def forecast(self, seconds):
        return self.track.forecast(seconds).mean

    def reset(self, value):
        self.track.reset({self.track.model.states[0]: value}, {self.track.model.states[0]: 2})


def built(folder, name, max_delay):
    """The Python side steps the native library, so both have the same arithmetic."""
    model, content = made_model(*SYSTEMS[name], name="model"), model_bytes(*SYSTEMS[name])
    sources = c_sources(content, model, max_delay=max_delay)
    for file, text in (sources.files | {"driver.c": DRIVER}).items():
        (folder / file).write_text(text)
    command = f"cc -std=c99 -O1 {'-DMODEL_RING_SIZE=200' * bool(max_delay)} -fPIC -shared driver.c -lm -o driver.so"
    subprocess.run(command.split(), cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "driver.so"))
    library.max_delay = max_delay
    return library, Model(NativeEngine(native_library(sources, model).content, name), name)


def stream(random, model, count=12):
    """(what to call, its arguments): stretches of sound readings, each followed by a fault that lasts a while."""
    now, offset = 1000.0, 0.0

    def values(error=0.0):
        row = random.normal(0, 0.5, len(model.inputs)) * [1, 1, 0.1, 0.1][-len(model.inputs) :]
        row[0] += offset + error
        return np.where(random.random(len(row)) < 0.15, np.nan, row).astype("f").tolist()

    for _ in range(count):
        for _ in range(random.integers(1, 8)):
            now += model.dt
            yield "step", values(), now
        fault, length = random.integers(11), random.choice([1, 3, 9, 10, 25])
        lag = random.choice([1 / 64, 0.5, 1.5, 4, 40, 1e9])
        offset += random.choice([40, 1e6]) * (fault == 0)
        now += {1: 64.0, 2: 2.0**17, 3: -lag}.get(fault, 0)  # two pauses, and a clock's reset
        if fault == 4:
            yield "step", values(), now + 2.0**22  # from the future
        if fault == 5:
            yield "reset", offset
        for count in range(length if fault > 5 or fault in (0, 3, 4) else 0):
            if fault in (6, 7):  # sent again, or from a buffer
                yield "step", values(), now - lag + (fault == 7) * count / 64
                continue
            now += model.dt
            if fault == 9:  # a late sensor that is wild, beside another
                yield "step", [math.nan, *values()[1:]], now
            yield "step", values(1e7 * (fault in (8, 9))), now - 0.125 * (fault in (9, 10))
        yield "forecast", 0.5


@pytest.mark.parametrize("max_delay", [0, 2])
@pytest.mark.parametrize("name", SYSTEMS)
def test_python_and_the_c_decide_alike(tmp_path, name, max_delay):
    library, model = built(tmp_path, name, max_delay)
    seen = set()
    for seed in range(40):
        sides = InPython(model, max_delay), InC(library, model)
        for place, (call, *arguments) in enumerate(stream(np.random.default_rng(seed), model)):
            ours, theirs = (getattr(side, call)(*arguments) for side in sides)
            if call == "step":
                assert ours[:3] == theirs[:3], (seed, place, arguments)
                seen.add(ours[:3])
                ours, theirs = ours[3], theirs[3]
            if ours is not None:
                np.testing.assert_allclose(ours[0], theirs[0], rtol=0.02, atol=1, err_msg=str((seed, place)))
    assert {(0, False, True), (0, False, False), (0, True, True), (2, False, True)} <= seen
    assert name != "cart" or (3, False, False) in seen
