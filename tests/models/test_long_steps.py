"""One long step against the same time in usual steps, and angles in degrees against radians."""

import numpy as np
import pytest

from kalmanrt import KalmanrtError
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from tests.systems import CART, made_model, model_of, system

THREE = """
name = "three"
dt = 0.5
states.x = { rate = "v", start_std = 0.1, noise_std = 0.01 }
states.v = { rate = "a", start_std = 0.01, noise_std = 0.01 }
states.a = { rate = 0, start_std = 0.001, noise_std = 0.02 }
observations.place = { model = "x", noise_std = 0.1 }
"""
FULL = THREE.replace(", noise_std = 0.01", "").replace(", noise_std = 0.02", "")
FULL += "motion.noise_covariance = [[1e-4, 0, 0], [0, 1e-2, 1e-3], [0, 1e-3, 4e-4]]"
CASES = [(CART, "ekf"), (THREE, "ekf"), (THREE, "ukf"), (FULL, "ekf"), (THREE, "adaptive"), (THREE, "rkn")]


@pytest.mark.parametrize(("text", "kind"), CASES, ids=lambda value: value[9:13] if "\n" in value else value)
def test_a_long_step_is_as_unsure_as_empty_rows_make_it(text, kind):
    untrained = model_of(export_onnx(build_filter(kind, system(text))))
    for steps in (2, 3, 20, 300):
        once, many = untrained.track(), untrained.track()
        once.step({}, 0)
        for step in range(steps + 1):
            expected = many.step({}, step / 2).covariance
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        np.testing.assert_allclose(once.step({}, steps / 2).covariance / scale, expected / scale, atol=0.05)


DIAL = """
name = "dial"
dt = 1.0
controls.turn = { unit = "deg/s" }
states.heading = { rate = "turn", start = "bearing", start_std = 2.0, noise_std = 3.0, angle = true, unit = "deg" }
observations.bearing = { model = "heading", noise_std = 2.0, angle = true, unit = "°" }
"""


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_an_angle_in_degrees_wraps_at_180(kind):
    track, plain = made_model(DIAL, kind).track(), made_model(DIAL.replace(", angle = true", "")).track()
    for bearing in range(150, 600, 11):
        found, expected = track.step([(bearing + 180) % 360 - 180, 9]), plain.step([bearing, 9])
        assert found["heading"] == pytest.approx((expected["heading"] + 180) % 360 - 180, abs=1e-3)
        assert found.std == pytest.approx(expected.std, rel=1e-4)


def test_the_sine_of_degrees_is_refused():
    with pytest.raises(KalmanrtError, match=r"states\.heading: it is in deg, and sin takes radians"):
        system(DIAL.replace('model = "heading"', 'model = "sin(heading)"'))
    assert system(DIAL.replace('model = "heading"', 'model = "sin(heading * pi / 180)"')).n == 1
