"""What a filter did on held-out rows, and whether that beats what another did."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.space import Space
from kalmanrt_models.rows import Array, Indices, Rows
from kalmanrt_models.training.calibrating import LEAST_COVERAGE, widening
from kalmanrt_models.training.plan import REAL_GAIN, Verdict
from kalmanrt_report.scoring.scores import Scorer

_TOLERATED = 0.02  # the share by which an error may grow, for a gain in something else
_MAKING_UP = 2  # times the error that is lost on the logs, which must be gained with transplants
_CONCEDED = 0.2  # in the loss without truth. A network that loses more has learned to ignore its sensors
_WILD, _WILD_SHARE = 12.0, 1e-3  # in a row's negative log-likelihood, which is about five standard deviations
_LOST = 1e30  # stands for a square or a surprise that is not finite


# The rows as they were logged, but for the user's outages; with trial outages; with errors from elsewhere in the logs;
# with lasting offsets.
Kind = Literal["logged", "outages", "transplanted", "offsets"]


class Trial(NamedTuple):
    """A row for each that is scored. Only the states that have truth are here."""

    pieces: Indices  # the run or block that it is in
    runs: Indices  # which copy of its run it is in: each has other outages
    truth: Array
    mean: Array
    covariance: Array | None
    surprise: Array  # the negative log-likelihood of the truth, or else of the observations
    forecasts: Array  # how many observations that covers


def scored_indices(rows: Rows) -> Indices:
    return np.flatnonzero(~np.isnan(rows.truth).all(axis=0))


class Record:
    def __init__(self, rows: Rows, unit: Array, trials: Mapping[Kind, Trial]) -> None:
        self._rows, self._unit, self._trials = rows, unit, trials
        system, places = rows.system, scored_indices(rows)
        self._states = [system.states[place] for place in places]
        self._axes = np.flatnonzero(np.isin(system.space.index_of, places))
        self._owners = np.array(system.space_owners)[self._axes]

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        trials = {}
        for kind in records[0]._trials:
            parts = [record._trials[kind] for record in records]
            firsts = np.cumsum([0, *(part.pieces.max(initial=0) + 1 for part in parts)])
            moved = [part._replace(pieces=part.pieces + first) for part, first in zip(parts, firsts, strict=False)]
            columns = zip(*moved, strict=True)
            trials[kind] = Trial._make(None if own[0] is None else np.concatenate(own) for own in columns)
        return cls(records[0]._rows, records[0]._unit, trials)

    def _variables(self) -> Iterator[NDArray[np.bool_]]:
        """The scored axes of each scalar, vector or rotation."""
        return (self._owners == owner for owner in np.unique(self._owners))

    def _errors(self, trial: Trial) -> tuple[Array, NDArray[np.bool_]]:
        """The errors, with 0 where there is no truth, and where there is."""
        space = Space(self._states)
        is_known = ~np.isnan(trial.truth[:, space.index_of])
        with np.errstate(all="ignore"):
            return np.where(is_known, space.minus(trial.truth.astype(np.float64), trial.mean), 0), is_known

    def _figures(self, trial: Trial, pieces: Indices) -> tuple[Array, Array]:
        """For each piece, the mean log of the states' RMSE and the loss. NaN is for a piece that has no such figure."""
        errors, is_known = self._errors(trial)
        squares = np.nan_to_num(errors**2, nan=_LOST).clip(max=_LOST)
        logs, weights = np.zeros((2, pieces.max(initial=0) + 1))
        with np.errstate(all="ignore"):
            for own in self._variables():
                total, count = (np.bincount(pieces, part[:, own].sum(1)) for part in (squares, is_known))
                mean = total / count / np.mean(self._unit[self._axes[own]] ** 2)
                logs += np.where(count > 0, 0.5 * np.log(mean + 1e-12), 0) * own.sum()
                weights += (count > 0) * own.sum()
            known, surprise = np.bincount(pieces, is_known.sum(1)), np.nan_to_num(trial.surprise, nan=_LOST)
            total = np.nan_to_num(logs / weights) * known + np.bincount(pieces, surprise.clip(max=_LOST))
            return logs / weights, total / (known + np.bincount(pieces, trial.forecasts))

    @cached_property
    def by_piece(self) -> dict[Kind, tuple[Array, Array]]:
        return {kind: self._figures(trial, trial.pieces) for kind, trial in self._trials.items()}

    @cached_property
    def overall(self) -> dict[Kind, tuple[float, float]]:
        figures = {kind: self._figures(trial, 0 * trial.pieces) for kind, trial in self._trials.items()}
        return {kind: (error.item(), loss.item()) for kind, (error, loss) in figures.items()}

    @property
    def loss(self) -> float:
        return self.overall["logged"][1]

    @property
    def has_wild_forecasts(self) -> bool:
        """Whether some readings were far more surprising than any Gaussian noise would make them."""
        trial = self._trials["logged"]
        surprises = trial.surprise[trial.forecasts > 0]
        return bool(len(surprises) and np.mean(surprises > np.median(surprises) + _WILD) > _WILD_SHARE)

    def _leads(self, other: "Record", kind: Kind, in_loss: bool) -> bool:
        gains = other.by_piece[kind][in_loss] - self.by_piece[kind][in_loss]
        return _is_clear(gains, np.bincount(self._trials[kind].pieces))

    def beats(self, other: "Record", may_be_in_loss: bool) -> bool:
        """By more than the spread: in error, or without truth in the loss. It may not trail on the rows as logged."""
        if np.isnan(self.overall["logged"][0]):
            if "offsets" not in self._trials:
                return self._leads(other, "logged", True)
            # Following a slow error makes the next reading likely, so an honest network must lose a little on the logs.
            return self._leads(other, "offsets", True) and self.loss <= other.loss + _CONCEDED
        if self._trails(other, "logged") and not self._makes_up(other):
            return False
        return any(
            self._leads(other, kind, in_loss) and self._is_near(other, kind)
            for kind in self._trials.keys() - {"outages"}
            for in_loss in {False, may_be_in_loss}
        )

    def _makes_up(self, other: "Record") -> bool:
        """A stretch of good readings favours whoever trusts them most. Transplants show what that trust costs."""
        gains = {kind: other.overall[kind][0] - self.overall[kind][0] for kind in self._trials}
        return gains.get("transplanted", 0) > _MAKING_UP * -gains["logged"]

    def _is_near(self, other: "Record", kind: Kind) -> bool:
        return self.overall[kind][0] <= other.overall[kind][0] + _TOLERATED

    def _trails(self, other: "Record", kind: Kind) -> bool:
        return other._leads(self, kind, False) and not self._is_near(other, kind)

    def loses_to(self, other: "Record") -> bool:
        """By any amount, in the mean of the pieces' errors on the rows as logged."""
        gains = (other.by_piece["logged"][0] - self.by_piece["logged"][0]).clip(-1, 1)
        return bool(np.nansum(gains * np.bincount(self._trials["logged"].pieces)) < 0)

    def bridges_outages_like(self, other: "Record") -> bool:
        return "outages" not in self._trials or not self._trails(other, "outages")

    def calibration(self, needs_margin: bool) -> Array:
        """For each axis of the state, a factor on its standard deviation that makes the 95% region hold the truth."""
        trial, factors = self._trials["logged"], np.ones(self._rows.system.m)
        errors, is_known = self._errors(trial)
        if trial.covariance is not None and np.isfinite(errors).all() and np.isfinite(trial.covariance).all():
            for own in self._variables():
                rows = is_known[:, own].all(axis=1)
                covariance = trial.covariance[rows][:, own][:, :, own]
                factors[self._axes[own]] = widening(
                    errors[rows][:, own], covariance, trial.pieces[rows], trial.runs[rows], needs_margin
                )
        return factors

    def checked(self, calibration: Array) -> Array:
        """Narrowing one state can spoil the region of all together. It is then left out."""
        if calibration.min() >= 1:
            return calibration
        wider = np.maximum(calibration, 1)
        narrowed, kept = (s.coverage or 0 if (s := self.verdict(own).scores) else 0 for own in (calibration, wider))
        return wider if narrowed < min(kept, LEAST_COVERAGE) else calibration

    def verdict(self, calibration: Array | None = None) -> Verdict:
        _, _, truth, mean, covariance, _, _ = self._trials["logged"]
        if self._states and covariance is not None and calibration is not None:
            covariance = covariance * np.outer(calibration[self._axes], calibration[self._axes])
        scorer = Scorer(self._states)
        if self._states and np.isfinite(mean).all() and (covariance is None or np.isfinite(covariance).all()):
            scorer.add(truth, mean, covariance)
        return Verdict(self.loss, scorer.scores() if scorer.rows else None)


def _is_clear(gains: Array, sizes: Indices) -> bool:
    """Whether the mean of the pieces' gains is above its standard error. A piece counts by its rows."""
    if not (is_known := ~np.isnan(gains)).any():
        return False
    # One piece that is saved from ruin must not look like spread.
    gains, weights = gains[is_known].clip(-1, 1), sizes[is_known] / sizes[is_known].sum()
    mean, share = weights @ gains, weights @ weights
    spread = (weights @ (gains - mean) ** 2 * share / (1 - share)) ** 0.5 if share < 1 else 0
    return bool(mean > max(spread, REAL_GAIN))
