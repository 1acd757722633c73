import numpy as np
import pytest
import scipy.stats
import torch

import kalmanrt as front_door
from benchmarks.bimodal import write_tracks
from benchmarks.reference import SYSTEM
from kalmanrt import KalmanrtError
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.training import data
from kalmanrt_models.training.augmentation import ResidualBootstrap
from kalmanrt_models.training.data import cross_validation, read_rows, split
from kalmanrt_models.training.loss import error_terms
from kalmanrt_models.training.schedule import Schedule
from kalmanrt_models.training.settings import Plan, TrainingSettings
from kalmanrt_models.training.trainer import train
from tests.systems import CART, FILTERS, RADAR, ROBOT, WALK, made_filter, made_model, read_columns, system, write_log


def rows_of(made, *paths):
    ekf = build_filter("ekf", made)
    return read_rows(ekf, [Log(path, FlatFilter(ekf).describe()) for path in paths])


def trained(text, log, name="ekf", chosen=None, **plan):
    filter_ = build_filter(name, system(text), chosen)
    return filter_, train(filter_, rows_of(filter_.system, log), Plan(**plan))


def test_the_ekf_finds_the_noises_from_guesses_ten_times_off(tmp_path):
    log = write_log(tmp_path / "log.csv", WALK, 200, 40)
    guess = WALK.replace("noise_std = 0.3", "noise_std = 3.0").replace("noise_std = 1.0", "noise_std = 0.1")
    filter_, outcome = trained(guess, log)
    assert filter_.system.noises.state_std().item() == pytest.approx(0.3, rel=0.12)
    assert filter_.system.noises.observation_std().item() == pytest.approx(1.0, rel=0.12)
    assert outcome.shortfall() is None


def test_the_ekf_finds_a_constant(tmp_path):
    log = write_log(tmp_path / "log.csv", ROBOT, 60, 25)
    filter_, _ = trained(ROBOT.replace("value = 2.0", "value = 1.2"), log, updates=60)
    assert filter_.system.constants().item() == pytest.approx(2.0, rel=0.03)


@pytest.mark.parametrize("name", ["adaptive", "rkn"])
def test_a_network_beats_the_kalman_filter_on_noise_of_two_sizes(name, tmp_path):
    _, outcome = trained(SYSTEM.read_text(), write_tracks(tmp_path / "log.csv", 1500, 25, 0), name, updates=200)
    assert outcome.trained.scores.mse_db < outcome.plain_ekf.scores.mse_db - 0.4
    assert 0.85 < outcome.trained.scores.nees < 1.15


def test_the_same_seed_gives_the_same_weights(tmp_path):
    log = write_log(tmp_path / "log.csv", CART, 3, 30)
    guess = CART.replace("noise_std = 0.7", "noise_std = 9.0")
    runs = [Checkpoint(trained(guess, log, "adaptive", updates=12, seed=seed)[0]).to_bytes() for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_it_says_so_when_it_is_no_better(tmp_path):
    _, outcome = trained(WALK, write_log(tmp_path / "log.csv", WALK, 300, 30), updates=15)
    assert "no better than the plain EKF" in outcome.shortfall()


@pytest.mark.parametrize("name", ["ekf", "adaptive"])
def test_rows_that_overflow_neither_end_training_nor_stop_it_learning(name, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "_drop_absurd", lambda *_: None)  # as if the overflow came from the system itself
    log = write_log(tmp_path / "log.csv", WALK, 100, 20)
    lines = log.read_text().splitlines()
    for at in (25, 250, 1000):
        lines[at] = ",".join([*lines[at].split(",")[:2], "3e38", "-3e38"])
    log.write_text("\n".join(lines))
    filter_, outcome = trained(WALK.replace("noise_std = 1.0", "noise_std = 0.2"), log, name, updates=60)
    assert all(tensor.isfinite().all() for tensor in filter_.state_dict().values())
    assert outcome.trained.loss < outcome.plain_ekf.loss - 0.5


def test_a_long_track_with_truth_for_some_states_on_some_rows(tmp_path):
    log = write_log(tmp_path / "log.csv", CART, 1, 900)
    lines = [line.rsplit(",", 1)[0] for line in log.read_text().splitlines()]
    log.write_text("\n".join(line if at % 3 == 0 else line.rsplit(",", 1)[0] + "," for at, line in enumerate(lines)))
    filter_, outcome = trained(CART.replace("noise_std = 0.7", "noise_std = 5.0"), log, updates=40)
    assert list(outcome.trained.scores.rmse) == ["x"]
    assert 0.5 < filter_.system.noises.observation_std()[0] < 1.1


@pytest.mark.parametrize(("tracks", "steps"), [(1, 200), (3, 100), (40, 10)])
def test_held_out_rows_are_a_share_that_is_never_fitted(tracks, steps, tmp_path):
    rows = rows_of(system(WALK), write_log(tmp_path / "log.csv", WALK, tracks, steps))
    fitted, held_out = (set(spans.rows()) for spans in split(rows, np.random.default_rng(0), TrainingSettings()))
    assert not fitted & held_out and len(fitted | held_out) == tracks * steps
    assert len(held_out) == pytest.approx(0.15 * tracks * steps, abs=3)


@pytest.mark.parametrize(("tracks", "steps", "count"), [(1, 200, 3), (2, 100, 3), (4, 50, 4), (9, 20, 3)])
def test_cross_validation_holds_out_each_row_once_and_fits_all_the_others(tracks, steps, count, tmp_path):
    rows = rows_of(system(WALK), write_log(tmp_path / "log.csv", WALK, tracks, steps))
    folds, every = cross_validation(rows, np.random.default_rng(0), TrainingSettings()), list(range(tracks * steps))
    assert len(folds) == count and sorted(np.concatenate([fold.held_out.rows() for fold in folds])) == every
    assert all(sorted([*fold.fitted.rows(), *fold.held_out.rows()]) == every for fold in folds)


def test_the_residual_bootstrap_keeps_the_truth_and_the_size_of_the_errors(tmp_path):
    made = system(WALK)
    rows = rows_of(made, write_log(tmp_path / "log.csv", WALK, 8, 50))
    tracks, random = rows.tracks(), np.random.default_rng(0)
    grid = tracks.grid()[0]
    moved = ResidualBootstrap(rows, tracks, rows.truth, TrainingSettings()).observations(
        grid, tracks.take(slice(None, None, -1)), random
    )
    assert 0.3 < (moved != rows.observations[grid]).mean() < 1
    assert 0.7 < (moved - rows.truth[grid]).std() < 1.5


def test_the_loss_is_the_gaussian_likelihood_of_the_states_that_have_truth():
    random = np.random.default_rng(0)
    root, mean, truth = random.normal(size=(4, 4)), random.normal(size=4), random.normal(size=4)
    covariance, known = root @ root.T + np.eye(4), np.array([True, False, True, True])
    tensors = [torch.tensor(part[None]).float() for part in (mean, covariance, np.where(known, truth, np.nan))]
    nll, squares, _ = error_terms(system(RADAR), Belief(*tensors[:2]), tensors[2], range(4))
    expected = -scipy.stats.multivariate_normal(mean[known], covariance[known][:, known]).logpdf(truth[known])
    assert nll.item() + 1.5 * np.log(2 * np.pi) == pytest.approx(expected, rel=1e-5)
    assert squares[0].numpy() == pytest.approx((truth - mean) ** 2 * known, rel=1e-5)


@pytest.mark.parametrize(("seconds_each", "updates", "end"), [(0.5, 100, 50), (4.0, 25, 100)])
def test_the_schedule_follows_the_plan_if_it_fits_and_the_clock_if_not(seconds_each, updates, end):
    schedule = None
    schedule = Schedule(100, 100.0, lambda: schedule.done * seconds_each if schedule else 0.0)
    seen = []
    while (progress := schedule.progress()) < 1:
        seen.append(progress)
        schedule.done += 1
    assert (schedule.done, schedule.done * seconds_each) == (updates, end)
    assert seen == sorted(seen) and seen[-1] > 0.95


@pytest.mark.parametrize("kind", FILTERS)
def test_a_checkpoint_gives_back_its_filter(kind, tmp_path):
    filter_, path = made_filter(ROBOT, kind), tmp_path / "checkpoint"
    path.write_bytes(Checkpoint(filter_).to_bytes())
    loaded = load_checkpoint(path).filter
    assert (type(loaded), loaded.settings, loaded.system.text) == (type(filter_), filter_.settings, ROBOT)
    torch.testing.assert_close(loaded.state_dict(), filter_.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("damage", "expected"),
    [(lambda b: b[:-9], "cut off"), (lambda b: b.replace(b'format\\": 1', b'format\\": 2'), "format 2.*Upgrade")],
)
def test_a_bad_checkpoint_is_refused(damage, expected, tmp_path):
    (tmp_path / "checkpoint").write_bytes(damage(Checkpoint(made_filter(WALK)).to_bytes()))
    with pytest.raises(KalmanrtError, match=expected):
        load_checkpoint(tmp_path / "checkpoint")


def test_a_smoother_is_kept_though_its_forward_pass_cannot_beat_the_kalman_filter(tmp_path):
    filter_, _ = trained(WALK, log := write_log(tmp_path / "log.csv", WALK, 100, 40), "rtsnet", updates=150)
    columns = read_columns(log.read_text())
    smoothed, filtered = front_door.smooth(Checkpoint(filter_), log), made_model(WALK).run(log)
    assert np.std(smoothed["level"] - columns["level"]) < 0.9 * np.std(filtered["level"] - columns["level"])
