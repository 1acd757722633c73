import json

import numpy as np
import onnx
import onnx.reference
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.papers.scenarios import noises, system_text
from kalmanrt import KalmanrtError
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_compiler.onnx_graph.emitting import to_onnx
from kalmanrt_compiler.tracer import trace
from kalmanrt_export.model_file import export_onnx
from kalmanrt_export.verification import verify
from kalmanrt_models.filters.flat import FlatFilter
from tests.systems import (
    CART,
    FILTERS,
    RADAR,
    ROBOT,
    WALK,
    WITH_COVARIANCE,
    chain,
    gappy_track,
    made_filter,
    made_model,
    model_bytes,
)


def tensor_rows(values, times, dt):
    return np.column_stack([values, [dt, *np.diff(times)]]).astype(np.float32)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("text", [CART, ROBOT], ids=["cart", "robot"])
def test_torch_track_batch_and_bare_onnxruntime_agree(text, kind):
    model, flat = made_model(text, kind), FlatFilter(made_filter(text, kind))
    values, times = gappy_track(text, 25)
    values[:2, 0] = np.nan
    session = onnxruntime.InferenceSession(model_bytes(text, kind))
    bare = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
    state, track, batch = torch.from_numpy(bare), model.track(), model.batch(3)
    for row, time, reading in zip(values, times, tensor_rows(values, times, model.dt)[:, None], strict=True):
        *expected, state = flat(torch.from_numpy(reading), state)
        *outputs, bare = session.run(None, {"reading": reading, "state": bare})
        one, many = track.step(row, time), batch.step(np.stack([row + 1, row, row - 1]), time)
        assert len(outputs) == len(expected) == 1 + (kind in WITH_COVARIANCE)
        for found in (outputs[0][0], one.mean, many.mean[1]):
            np.testing.assert_allclose(found, expected[0][0], rtol=1e-4, atol=1e-4)
        if kind in WITH_COVARIANCE:
            for found in (outputs[1][0], one.covariance, many.covariance[1]):
                np.testing.assert_allclose(found, expected[1][0], rtol=1e-3, atol=1e-4)
        else:
            assert one.covariance is one.std is many.covariance is None
    assert one.started


def test_another_onnx_engine_steps_the_file():
    values, times = gappy_track(ROBOT, 12)
    model, track = onnx.load_from_string(model_bytes(ROBOT, "adaptive")), made_model(ROBOT, "adaptive").track()
    assert {node.domain for node in model.graph.node} == {""}
    engine = onnx.reference.ReferenceEvaluator(model)
    state = np.zeros((1, track.model.description.state_layout.size), np.float32)
    for row, time, reading in zip(values, times, tensor_rows(values, times, np.nan)[:, None], strict=True):
        mean, _, state = engine.run(None, {"reading": reading, "state": state})
        np.testing.assert_allclose(mean[0], track.step(row, time).mean, atol=1e-4)


def test_exporting_twice_gives_the_same_file():
    assert export_onnx(made_filter(ROBOT, "adaptive")) == export_onnx(made_filter(ROBOT, "adaptive"))


def test_the_metadata_describes_the_model():
    entry, *_ = onnx.load_from_string(model_bytes(CART)).metadata_props
    fields = json.loads(entry.value)
    assert (entry.key, fields["format"], fields["name"], fields["filter"]) == ("kalmanrt", 1, "cart", "ekf")
    assert (fields["dt"], fields["system"], fields["states"][0]) == (
        0.5,
        CART,
        {"name": "x", "unit": "m", "angle": False},
    )


@pytest.mark.parametrize(("states", "observations", "kind"), [(1, 4, "rkn"), (9, 3, "rkn"), (15, 6, "adaptive")])
def test_systems_of_any_size_export(states, observations, kind):
    estimate = made_model(chain(states, observations), kind).track().step([0.5] * observations)
    assert estimate.covariance.shape == (states, states) and np.linalg.eigvalsh(estimate.covariance).min() > 0


def test_a_system_that_ignores_a_control_and_its_state_exports():
    text = 'controls = ["unused"]' + WALK.replace('next = "level"', "next = 2")
    assert made_model(text).track().step({"unused": 1.0})["level"] == 2


@pytest.mark.parametrize(
    "other", [CART.replace("noise_std = 1.5", "noise_std = 1.52"), CART.replace("v + dt * push", "v + 0.5 * push")]
)
def test_a_model_that_differs_slightly_is_refused(other):
    with pytest.raises(KalmanrtError, match="differs from its filter"):
        verify(FlatFilter(made_filter(CART)), OnnxEngine(model_bytes(other), "other"))


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (RADAR.replace("start_std = 3.0", "start_std = 1000").replace("start_std = 0.3", "start_std = 100"), "ekf"),
        (RADAR.replace("-50.0", '"range * cos(bearing)"').replace("20.0", '"range * sin(bearing)"'), "rkn"),
        (CART.replace("start = 1.0", "start = 5e6"), "adaptive"),
        (system_text("sinusoid", noises(40, -20)), "ukf"),
    ],
    ids=["vague-start", "bearing-of-pi", "far-away", "uncorrelated"],
)
def test_rounding_alone_is_not_taken_for_a_difference(text, kind):
    assert made_model(text, kind).description.system == text


def test_a_system_that_is_never_finite_is_refused():
    with pytest.raises(KalmanrtError, match="never finite"):
        export_onnx(made_filter(RADAR.replace("hypot(x, y)", "log(x)")))


_STEPS = [
    lambda a, b: a * b,
    lambda a, b: a - 2 * b.flip(1),
    lambda a, b: torch.atan2(a, b + 0.1),
    lambda a, b: torch.tanh(a) / (2 + torch.cos(b)),
    lambda a, b: torch.relu(a @ torch.ones(3, 3).triu() - 1),
    lambda a, b: torch.bmm(a.unsqueeze(2) * b.unsqueeze(1), b.unsqueeze(2)).squeeze(2).sin(),
    lambda a, b: torch.cat([a[:, 1:], b.sum(1, keepdim=True)], 1),
    lambda a, b: -torch.alias_copy(a + b),
    lambda a, b: torch.ones_like(a),
]


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(_STEPS), st.integers(0, 99), st.integers(0, 99)), min_size=1, max_size=8))
def test_the_graph_of_any_function_computes_that_function(program):
    def function(left, right):
        values = [left, right]
        for step, first, second in program:
            values.append(step(values[first % len(values)], values[second % len(values)]))
        return values[-1], torch.cat([left + 1, values[len(values) // 2]], 1)

    model = to_onnx(
        trace(function, [torch.zeros(1, 3), torch.zeros(1, 3)], []),
        np.float32([]),
        {"left": False, "right": False},
        ["first", "second"],
    )
    inputs = np.random.default_rng(0).uniform(-1, 1, (2, 5, 3)).astype(np.float32)
    found = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"left": inputs[0], "right": inputs[1]})
    for ours, theirs in zip(found, function(*torch.from_numpy(inputs)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_a_tie_that_rounding_decides_behind_a_larger_term_is_no_difference():
    """The two engines' sines round differently, and a nudge of u in its last digits does not reach the angle."""
    text = """name = "tie"
dt = 1
controls = ["u"]
definitions.angle = "2 + 0.02 * u"
states.x = { next = "x + 0.001 * sign(sin(angle) ** 2 + cos(angle) ** 2 - 1)", noise_std = 0.1 }
observations.y = { model = "x", noise_std = 1 }
"""
    assert made_model(text).track().step({"u": 0.5})["x"] == pytest.approx(0, abs=0.0011)
