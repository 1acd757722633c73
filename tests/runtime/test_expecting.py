"""What a track expects its sensors to read, and the diagnostics of a run, against FilterPy and SciPy."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.stats import chi2, multivariate_normal, norm

from kalmanrt import KalmanrtError, Model, ReadingError
from kalmanrt_models.filters.gate import chi_square_limit
from tests.systems import CART, RADAR, ROBOT, SPINNER, made_model, model_bytes, read_columns, system, write_log

RELEASED = Path(__file__).parents[1] / "released" / "27c26d3"
SENSORS, NOISE = np.array([[1, 0], [0.5, 2]]), np.diag([0.7, 1.5]) ** 2


def cart_filter():
    kalman = KalmanFilter(2, 2)
    kalman.x, kalman.P, kalman.F = np.array([1, -0.5]), np.diag([4.0, 1]), np.array([[1, 0.5], [0, 1]])
    kalman.Q, kalman.H, kalman.R, kalman.B = np.diag([0.01, 0.04]), SENSORS, NOISE, np.array([0.125, 0.5])
    return kalman


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_track_expects_what_filterpy_does_and_stays_as_it_was(kind):
    track, kalman, random = made_model(CART, kind).track(), cart_filter(), np.random.default_rng(0)
    for count in range(1, 8):
        values, saved = random.normal(size=2), track.save()
        expected = track.expect(count / 2)
        kalman.x, kalman.P = (
            kalman.F @ kalman.x + kalman.B * 0.3 * (count > 1),
            kalman.F @ kalman.P @ kalman.F.T + kalman.Q,
        )
        kalman.update(values)
        assert track.save() == saved and expected.names == ("place", "mixed")
        np.testing.assert_allclose(values - expected.mean, kalman.y, atol=1e-5)
        np.testing.assert_allclose(expected.covariance, kalman.S, rtol=1e-5)
        both = dict(zip(expected.names, values, strict=True))
        assert (
            expected.log_likelihood(both)
            == expected.log_likelihood(values)
            == pytest.approx(kalman.log_likelihood, 1e-5)
        )
        alone = norm(expected["mixed"], kalman.S[1, 1] ** 0.5).logpdf(2.0)
        assert expected.log_likelihood({"mixed": 2.0, "place": None}) == pytest.approx(alone, 1e-5)
        track.step([*values, None], count / 2)
        track.step({"push": 0.3}, count / 2)


def test_a_likelihood_takes_an_angle_the_shorter_way_round():
    expected = made_model(RADAR).track(start={"x": -50, "y": 1.5}).expect()
    assert expected["bearing"] == pytest.approx(np.pi - 0.01, abs=1e-4)
    density = multivariate_normal(np.zeros(2), expected.covariance).logpdf([1, 0.03])
    assert expected.log_likelihood({"range": expected["range"] + 1, "bearing": 0.02 - np.pi}) == pytest.approx(
        density, 1e-4
    )


def test_what_cannot_be_expected_is_said():
    waiting = made_model(ROBOT).track()
    assert np.isnan(waiting.expect().mean).all() and np.isnan(waiting.expect().log_likelihood({"compass": 1}))
    waiting.step({"gps_north": 0, "gps_east": 0}, 5)
    with pytest.raises(ReadingError, match="backwards"):
        waiting.expect(4)
    with pytest.raises(KalmanrtError, match=r"Unknown observation 'north'. Did you mean 'gps_north'"):
        waiting.expect(6)["north"]
    expected = made_model(CART, "kalmannet2").track().expect()
    assert expected.covariance is None and expected["place"] == pytest.approx(0.75)
    with pytest.raises(KalmanrtError, match="has no covariance"):
        expected.log_likelihood({"place": 1})


@pytest.mark.parametrize("path", [RELEASED / "robot.onnx", RELEASED / "rotations/spinner.onnx"], ids=lambda p: p.stem)
def test_a_released_model_expects_what_its_checkpoint_does(kalmanrt, path):
    kalmanrt("export", path.with_name("ekf.safetensors"), "-o", "new.onnx")
    rows, found = np.genfromtxt(path.with_name("log.csv"), delimiter=",", skip_header=1)[:6], []
    for model in (Model.load(path), Model.load("new.onnx")):
        track = model.track()
        for time, *values in rows.tolist():
            track.step(values, time)
        found.append(track.expect(time + 2))
    np.testing.assert_allclose(found[0].mean, found[1].mean, atol=1e-4)
    scale = np.outer(found[1].std, found[1].std)
    np.testing.assert_allclose(found[0].covariance / scale, found[1].covariance / scale, atol=0.005)
    assert np.abs(np.triu(found[1].covariance / scale, 1)).max() > 0.02


@pytest.mark.parametrize("way", ["file", "pipe", "frame"])
def test_the_diagnostics_are_filterpys_innovations_from_the_first_row_on(kalmanrt, monkeypatch, way):
    text = CART.replace("start = 1.0", 'start = "place"')
    values = np.random.default_rng(0).normal(size=(12, 2)).round(3)
    values[3, 0] = values[5, 1] = values[7] = np.nan
    log = "place,mixed,push\n" + "".join(f"{place},{mixed},0\n" for place, mixed in values)
    Path("log.csv").write_text(log)
    Path("cart.onnx").write_bytes(model_bytes(text))
    if way == "frame":
        found = Model.load("cart.onnx").run("log.csv", diagnostics=True)
    else:
        with Path("log.csv").open() as piped:
            monkeypatch.setattr(sys, "stdin", piped)
            found = read_columns(kalmanrt("run", "cart.onnx", "-" if way == "pipe" else "log.csv", "--diagnostics").out)
    kinds = ("innovation", "innovation_std", "gated")
    assert [*found][4:] == [
        *(f"{name}_{kind}" for name in ("place", "mixed") for kind in kinds),
        "log_likelihood",
        "healthy",
    ]
    kalman = cart_filter()
    kalman.x[0] = values[0, 0]
    for row, given in enumerate(values):
        kalman.predict()
        has, expected = ~np.isnan(given), np.full((2, 3), np.nan)
        if has.any():
            kalman.dim_z = has.sum()
            kalman.update(given[has], NOISE[has][:, has], SENSORS[has])
            expected[has] = np.column_stack([kalman.y, np.diag(kalman.S) ** 0.5, 0 * kalman.y])
        row_found = [column[row] for column in [*found.values()][4:]]
        np.testing.assert_allclose(
            row_found, [*expected.flat, kalman.log_likelihood if has.any() else np.nan, 1], atol=1e-4
        )


def test_a_rotation_has_the_diagnostics_of_its_error(tmp_path):
    found = made_model(SPINNER).run(write_log(tmp_path / "log.csv", SPINNER, 1, 200), diagnostics=True)
    assert "camera_w_innovation" not in found
    assert np.nanmedian(np.abs(found["camera_y_innovation"] / found["camera_y_innovation_std"])) == pytest.approx(
        0.7, abs=0.25
    )


@pytest.mark.parametrize(("sigmas", "size"), [(4, 1), (4, 2), (3, 3), (1, 7), (20, 32)])
def test_a_joint_gate_has_the_probability_of_its_sigmas(sigmas, size):
    assert chi_square_limit(sigmas, size) == pytest.approx(chi2.isf(2 * norm.sf(sigmas), size), rel=1e-6)


DETECTION = (
    RADAR.split("observations")[0]
    + """
[observations.detection]
parts = ["range", "bearing"]
model = ["hypot(x, y)", "atan2(y, x)"]
noise_std = [0.5, 0.02]
unit = ["m", "rad"]
angle = [false, true]
gate = { sigmas = 4, joint = true }
"""
)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive"])
def test_a_joint_gate_leaves_out_a_whole_detection_by_its_mahalanobis_distance(kind):
    model, random = made_model(DETECTION, kind), np.random.default_rng(0)
    track = model.track()
    track.reset({}, {"x": 0.2, "y": 2})
    track.step({})
    expected, untouched = made_model(DETECTION).track(), model.track(resume=track.save()).step({}).mean
    expected.reset({}, {"x": 0.2, "y": 2})
    expected.step({})
    expected = expected.expect()
    for direction in random.normal(size=(6, 2)):
        offset = (
            np.linalg.cholesky(expected.covariance)
            @ direction
            / np.linalg.norm(direction)
            * chi_square_limit(4, 2) ** 0.5
        )
        inside, outside = (
            model.track(resume=track.save()).step(expected.mean + share * offset + [0, 2 * np.pi]).mean
            for share in (0.95, 1.05)
        )
        assert np.allclose(outside, untouched, atol=0.02) and not np.allclose(inside, untouched, atol=0.02)
    for share, is_taken in ((0.95, True), (1.05, False)):  # one part alone has the gate of one dimension
        found = model.track(resume=track.save()).step({"range": expected["range"] + 4 * share * expected.std[0]}).mean
        assert np.allclose(found, untouched, atol=0.02) != is_taken


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("joint = true", "joined = true", "detection.gate.joined: unknown key. Did you mean 'joint'"),
        ("joint = true", "patience = 0", "gate.patience: should be greater than 0"),
        ("joint = true", "patience = nan", "gate.patience: should be greater than 0"),
        ("sigmas = 4, ", "", "gate.sigmas: this key is missing"),
        ("[false, true]", "[true]", "detection.angle: should have an entry for each of the 2 parts"),
    ],
)
def test_a_bad_gate_is_named(old, new, message):
    with pytest.raises(KalmanrtError, match=message):
        system(DETECTION.replace(old, new))


def test_the_example_follows_each_of_many_objects_with_one_track():
    spec = importlib.util.spec_from_file_location("many", Path(__file__).parents[2] / "examples/many_objects.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    model = example.radar_model()
    for seed in range(3):
        tracker, owners, extra = example.Tracker(model), {}, 0
        for time, truth, detections in example.simulated_scans(seed):
            targets = tracker.scan(detections, time)
            extra += max(len(targets) - len(truth), 0)
            for name, place in truth.items() if time in (20, 45, 65, 99) else ():
                nearest = min(targets, key=lambda target: np.linalg.norm(target.estimate.mean[:2] - place))
                assert np.linalg.norm(nearest.estimate.mean[:2] - place) < 20
                assert owners.setdefault(name, nearest) is nearest
        assert len(targets) == 3 and extra < 15
