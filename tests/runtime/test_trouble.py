"""Long gaps, wild values and true jumps."""

import functools

import numpy as np
import pytest

from kalmanrt import Model, bundled
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from tests.systems import CART, ROBOT, made_model, system

DAMPED = """
name = "damped"
dt = 0.1
states.x = { rate = "v", start = "place", noise_std = 0.02 }
states.v = { rate = "-v / 2 - x / 50", noise_std = 0.1 }
observations.place = { model = "x", noise_std = 0.2 }
"""
LORENZ = """
name = "lorenz"
dt = 0.02
states.x = { rate = "10 * (y - x)", start = 1.0, noise_std = 0.1 }
states.y = { rate = "x * (28 - z) - y", start = 1.0, noise_std = 0.1 }
states.z = { rate = "x * y - 8 / 3 * z", start = 1.0, noise_std = 0.1 }
observations.a = { model = "x", noise_std = 0.5 }
observations.b = { model = "y", noise_std = 0.5 }
observations.c = { model = "z", noise_std = 0.5 }
"""
CALM_CAR = load_system("vehicle").text.split("# Multipath")[0]
TEXTS = {"car": CALM_CAR, "robot": ROBOT, "cart": CART, "damped": DAMPED, "lorenz": LORENZ}
CASES = [("car", name) for name in ("ekf", "adaptive", "rkn")]
CASES += [(name, kind) for name in list(TEXTS)[1:] for kind in ("ekf", "adaptive")]
BEFORE, AFTER = 100, 600


def model_for(name, kind):
    if name == "car":
        return Model.load(next(path for path in bundled.MODELS if path.stem == f"vehicle-{kind}"))
    return made_model(TEXTS[name], kind)


@functools.cache
def drives(name, gap=0):
    """(values, truth): steps × tracks × …"""
    drawn = simulate(system(TEXTS[name]), 12, BEFORE + gap + AFTER, np.random.default_rng(0))
    return [part.transpose(1, 0, 2) for part in drawn]


def follow(model, values, truth, steps):
    """Each step's errors and variances of the first state, in each track."""
    batch, errors, variances = model.batch(values.shape[1]), [], []
    for step in steps:
        estimates = batch.step(values[step], step * model.dt)
        assert not estimates.refused.any() and np.isfinite(estimates.covariance).all()
        errors.append(np.abs(estimates.mean[:, 0] - truth[step, :, 0]))
        variances.append(estimates.covariance[:, 0, 0])
    assert np.min(variances) > 0
    return np.array(errors), np.array(variances)


def assert_recovered(errors, variances, name, kind="adaptive"):
    """The bundled EKF, which is tuned for multipath, takes its fixes for several times as noisy as these are."""
    noise = system(TEXTS[name]).noises.observation_std()[0].item() * (3 if (name, kind) == ("car", "ekf") else 1)
    assert errors[-20:].mean(axis=0).max() < 2 * noise and variances[-1].max() < 4 * noise**2
    assert (errors[-20:] ** 2 / variances[-20:]).mean() < 4


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_ten_minutes_without_a_fix(name, kind):
    model = model_for(name, kind)
    gap = min(round(600 / model.dt), 3000)
    values, truth = drives(name, gap)
    values = values.copy()
    values[BEFORE:-AFTER, :, : 2 if name in ("car", "robot", "cart") else 3] = np.nan
    errors, variances = follow(model, values, truth, range(len(values)))
    assert (variances[-AFTER - 1] > 20 * variances[BEFORE - 1]).all()
    assert_recovered(errors, variances, name, kind)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_an_hour_without_any_reading(name, kind):
    """The truth drifts for 2,000 steps meanwhile, which is enough to lose it."""
    model = model_for(name, kind)
    hour, drawn = round(3600 / model.dt), 2000
    values, truth = (
        dict(enumerate(part[:BEFORE])) | dict(enumerate(part[-AFTER:], BEFORE + hour)) for part in drives(name, drawn)
    )
    batch, errors, variances = model.batch(12), [], []
    for step, rows in values.items():
        estimates = batch.step(rows, step * model.dt)
        assert not estimates.refused.any()
        errors.append(np.abs(estimates.mean[:, 0] - truth[step][:, 0]))
        variances.append(estimates.covariance[:, 0, 0])
        if step == BEFORE - 1:
            assert batch.track(0).step({}, (step + hour) * model.dt).covariance[0, 0] > 100 * variances[-1][0]
    assert np.min(variances) > 0
    assert_recovered(np.array(errors), np.array(variances), name, kind)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("wild", [1e9, -3e4, 1e25])
def test_a_wild_value_counts_as_an_absent_one(name, wild):
    model, (values, truth) = model_for(name, "adaptive"), drives(name)
    values, runs = values[: BEFORE + 20].copy(), []
    for value in (wild, np.nan):
        values[BEFORE, :, 0] = value
        runs.append(follow(model, values, truth, range(len(values))))
    np.testing.assert_allclose(*runs, atol=1e-4)


@pytest.mark.filterwarnings("ignore::kalmanrt.PrecisionWarning")
def test_a_wild_first_fix_is_given_up():
    model, (values, truth) = model_for("car", "adaptive"), drives("car")
    values = values.copy()
    values[0, :, 0] = 1e9
    assert_recovered(*follow(model, values, truth, range(len(values))), "car")


@pytest.mark.parametrize("name", ["car", "robot"])
@pytest.mark.parametrize("jump", [40, 100, 1000, 1e5])
def test_a_true_jump_is_followed(name, jump):
    values, truth = (part.copy() for part in drives(name))
    values[BEFORE:, :, 0] += jump
    truth[BEFORE:, :, 0] += jump
    assert_recovered(*follow(model_for(name, "adaptive"), values, truth, range(len(values))), name)
