"""The rule that chooses between two filters, and the calibration, on made-up results with known answers."""

from types import SimpleNamespace

import numpy as np
import pytest

from kalmanrt_models.training.calibration import calibration, inflation
from kalmanrt_models.training.outcome import Outcome, Trial
from kalmanrt_models.training.selection import Gain, Judge, Results, Verdict
from kalmanrt_models.training.settings import TrainingSettings
from kalmanrt_models.training.stages import NETWORK, TUNING
from tests.systems import WALK, system

ROWS = 5000  # in each piece
JUDGE = Judge(SimpleNamespace(system=system(WALK), truth=np.zeros((1, 1))), TrainingSettings())


def results(sizes, std=None):
    """Each piece has white errors of its size. The filter claims `std`, or by default the truth."""
    pieces = np.repeat(np.arange(len(sizes)), ROWS)
    errors = np.random.default_rng(0).normal(size=len(pieces)) * np.array(sizes)[pieces]
    variances = np.square(np.array(sizes)[pieces] if std is None else np.full(len(pieces), std))
    nll = 0.5 * (errors**2 / variances + np.log(variances))
    parts = np.zeros((len(pieces), 1)), errors[:, None], variances[:, None, None]
    return Results(pieces, 0 * pieces, *parts, nll, np.ones(len(pieces)))


def test_a_steady_gain_is_the_log_of_the_errors_ratio():
    gain = JUDGE.gain(results([0.8, 1.6, 0.4]), results([1, 2, 0.5]))
    assert gain == (pytest.approx(np.log(1.25)), pytest.approx(0, abs=1e-9), True)


def test_a_gain_within_its_standard_error_is_chance():
    sizes = np.array([0.5, 1.2, 1.0])
    gain, without_each = (
        JUDGE.gain(results(sizes), results([1, 1, 1])),
        -0.5 * np.log(((sizes**2).sum() - sizes**2) / 2),
    )
    assert gain.mean == pytest.approx(-0.5 * np.log(np.mean(sizes**2)), abs=0.01) and not gain.is_real
    assert gain.standard_error == pytest.approx(2**0.5 * without_each.std(), abs=0.01)


def test_one_run_that_is_saved_from_ruin_is_no_chance():
    assert JUDGE.gain(results([1, 1, 1]), results([1, 1, 50])).is_real


def test_the_same_filter_gains_nothing():
    assert not JUDGE.gain(results([1, 2, 3]), results([1, 2, 3])).is_real


def test_an_honest_covariance_wins_at_equal_errors_but_cannot_buy_a_tenth_more():
    overconfident = results([1, 1, 1], std=0.2)
    assert JUDGE.gain(results([1, 1, 1]), overconfident).is_real
    assert not JUDGE.gain(results([1.1, 1.1, 1.1]), overconfident).is_real


@np.errstate(all="ignore")
def test_a_filter_that_diverges_on_one_run_loses():
    assert not JUDGE.gain(results([0.8, 0.8, np.inf]), results([1, 1, 1])).is_real


@pytest.mark.parametrize(("std", "factor"), [(0.25, 4), (0.5, 2), (1, 1), (1.2, 1), (5, 2.326 / 1.96 / 5)])
def test_calibration_brings_the_coverage_to_95_percent_from_below_and_to_98_from_above(std, factor):
    assert calibration(JUDGE, results([1, 1, 1], std), 1, needs_margin=False) == pytest.approx([factor], rel=0.03)


def test_one_bad_piece_counts_by_its_log():
    assert calibration(JUDGE, results([1, 1, 27], 1), 1, needs_margin=False) == pytest.approx([3], rel=0.03)


def test_errors_that_last_get_a_margin_and_white_ones_none():
    white = np.random.default_rng(0).normal(size=(6000, 1))
    same = np.full((6000, 1, 1), 0.25), np.zeros(6000, int), np.zeros(6000, int)
    assert inflation(white, *same, needs_margin=True) == pytest.approx(2, rel=0.03)
    assert inflation(np.sort(white, 0), *same, needs_margin=True) > 2.3


def outcome(**changes):
    verdict = Verdict(1.0, None)
    trials = Trial(TUNING, verdict, Gain(0.2, 0.1, True), True), Trial(NETWORK, verdict, Gain(0.02, 0.05, False), False)
    return Outcome(10, False, 100, 3, Verdict(2.0, None), verdict, verdict, verdict, trials=trials)._replace(**changes)


def test_the_words_and_the_table_agree_on_what_is_left_out():
    assert [*outcome().verdicts("adaptive")] == [
        "plain EKF",
        "tuned EKF",
        "with a network (left out)",
        "trained adaptive",
    ]
    (line,) = outcome().findings()
    assert "The network adds nothing" in line and "0.020 ± 0.050" in line and outcome().shortfall() is None
    assert "adds nothing" not in "".join(outcome(is_cut_short=True).findings())
