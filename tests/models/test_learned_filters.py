import numpy as np
import pytest
import torch

from benchmarks.reference import SYSTEM, reference_rkn
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from tests.systems import CART, ROBOT, WALK, WITH_COVARIANCE, gappy_track, made_model, model_of, system


@pytest.mark.parametrize(("name", "tolerance"), [("adaptive", 1e-4), ("rkn", 0.02)])
def test_an_untrained_network_gives_the_ekf(name, tolerance):
    ours, ekf = model_of(export_onnx(build_filter(name, system(ROBOT)))).track(), made_model(ROBOT).track()
    for row, time in zip(*gappy_track(ROBOT), strict=True):
        found, expected = ours.step(row, time), ekf.step(row, time)
        np.testing.assert_allclose(found.mean, expected.mean, atol=tolerance)
        np.testing.assert_allclose(found.std, expected.std, rtol=tolerance)


@pytest.mark.parametrize("kind", WITH_COVARIANCE)
@pytest.mark.parametrize("text", [WALK, ROBOT], ids=["walk", "robot"])
def test_the_covariance_grows_through_an_outage(text, kind):
    model = made_model(text, kind)
    track = model.track()
    for _ in range(10):
        track.step(dict.fromkeys(model.inputs, 0.0) | ({"compass": 3.0} if text is ROBOT else {}))
    covariances = np.array([track.step({}).covariance for _ in range(100)], np.float64)
    if kind != "can-mle":  # whose random motion may really draw states together
        assert (np.diff(np.linalg.det(covariances)) > 0).all()  # the ellipsoid's volume, at every step
    assert (covariances[-1].diagonal() > covariances[0].diagonal()).all()


@pytest.mark.parametrize("kind", WITH_COVARIANCE)
def test_the_covariance_is_symmetric_and_semi_definite_to_rounding(kind):
    track = made_model(CART, kind).track()
    for row, time in zip(*gappy_track(CART), strict=True):
        covariance = track.step(row, time).covariance
        assert (covariance == covariance.T).all()
        assert np.linalg.eigvalsh(covariance).min() > -np.finfo(np.float32).eps * covariance.max()


@pytest.mark.parametrize("kind", ["ekf", "adaptive", "rkn", "kalmannet2"])
def test_whole_turns_added_to_an_angle_change_nothing(kind):
    values, times = gappy_track(ROBOT)
    turned = values + np.outer(np.arange(len(values)) % 3 - 1, [0, 0, 2 * np.pi, 0])
    first, second = (made_model(ROBOT, kind).track() for _ in range(2))
    for row, other, time in zip(values, turned, times, strict=True):
        np.testing.assert_allclose(first.step(row, time).mean, second.step(other, time).mean, atol=1e-3)


@torch.no_grad()
def test_the_original_rkn_follows_the_published_equations():
    """Against those equations written out in numpy, round the same two networks."""
    rkn = reference_rkn()
    assert rkn.system.text == SYSTEM.read_text()
    track = model_of(export_onnx(rkn)).track()
    transition, sensor = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    mean, covariance = np.array([0.0, 1]), np.diag([1, 0.01])
    last_seen, correction = sensor @ mean, mean - transition @ mean
    hidden = [torch.zeros(1, 20), torch.zeros(1, 30)]
    for seen in np.arange(1, 30) + np.random.default_rng(0).standard_normal(29):
        prior = transition @ mean
        innovation = seen - sensor @ prior
        features = torch.tensor(np.r_[innovation, seen - last_seen, sensor[0], correction][None] ** 2).float()
        gain, hidden[0] = rkn.gain_network(features, hidden[0])
        entries, hidden[1] = rkn.covariance_network(features, hidden[1])
        gain, lower = gain.numpy().T, np.array([[entries[0, 0], 0], entries[0, 1:].numpy()])
        closed = (np.eye(2) - gain @ sensor) @ transition
        last_seen, correction = np.array([seen]), gain @ innovation
        mean, covariance = prior + correction, closed @ covariance @ closed.T + lower @ lower.T
        estimate = track.step([seen])
        np.testing.assert_allclose(estimate.mean, mean, atol=1e-4)
        np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-4)
