"""Comparing a model with the estimates that the user's own code computed from a log."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.errors import LogError
from kalmanrt.model import Model
from kalmanrt.space import wrapped
from kalmanrt_export.errors import ExportError
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.running.replay import replay

_OF_A_STEP, _OF_THE_SIZE = 2e-3, 2e-5  # a value may differ by these shares of a state's usual change and of its range


class Agreement(NamedTuple):
    excess: float  # the largest difference over what is allowed: up to 1 agrees
    fact: str


class Expectation(NamedTuple):
    estimates: Path
    log: LogSource
    options: LogOptions

    def compare(self, model: Model) -> Agreement:
        states = model.description.states
        log = Log(self.log, model.description, self.options, with_truth=False)
        found = np.concatenate([replayed.estimates.mean for replayed in replay(model, log)])
        lines, expected = self._expected(model)
        if len(expected) != len(found):
            raise LogError(f"{self.estimates} has {len(expected):,} rows, and {log.path} has {len(found):,}.")
        if not (known := ~np.isnan(expected)).any():
            raise LogError(f"{self.estimates} holds no estimates.")
        for first in model.description.space.rotations:  # q and −q are the same
            quaternions = found[:, first : first + 4]
            quaternions[(quaternions * expected[:, first : first + 4]).sum(axis=1) < 0] *= -1
        allowed = np.array([_allowance(column[~np.isnan(column)]) for column in expected.T])
        differences = np.where(known, np.nan_to_num(np.abs(wrapped(found - expected, states)), nan=np.inf), 0)
        if (excess := differences / allowed).max() <= 1:
            return Agreement(excess.max(), f"on {known.any(axis=1).sum():,} rows, to within {differences.max():.2g}")
        row, state = np.argwhere(excess > 1)[0]
        fact = f"{states[state].name} is {found[row, state]:.7g} where line {lines[row]} has {expected[row, state]:.7g}"
        return Agreement(excess.max(), fact)

    def _expected(self, model: Model) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The file is read as a log in which the states are the observations."""
        states = model.description.states
        shape = replace(model.description, observations=states, controls=(), states=(), outputs=(), observation_std=())
        renamed = {name: header for name, header in self.options.columns.items() if name in model.states}
        options = LogOptions({**renamed, "time": "none", "track": "none"}, None, self.options.warn)
        block = Log(self.estimates, shape, options, with_truth=False).whole()
        return block.lines, block.values


class Opened(NamedTuple):
    content: bytes  # of a `.onnx` file
    assurance: str  # what it was checked against


def agreeing(contents: Mapping[str, bytes], assurance: str, source: str, expected: Expectation | None) -> Opened:
    """Of these variants of a model, the one that gives what is `expected`. Raises if none does."""
    if expected is None:
        return Opened(contents[""], assurance)
    found = {name: expected.compare(Model(OnnxEngine(content, source), source)) for name, content in contents.items()}
    best = min(found, key=found.__getitem__)
    if found[best].excess > 1:
        facts = "; ".join(f"as {name}, {fact}" if len(found) > 1 else fact for name, (_, fact) in found.items())
        raise ExportError(
            f"{source} does not give the estimates in {expected.estimates}, so nothing was written: {facts}. "
            "Look for a change to the forward pass, or for another f, h or start."
        )
    variant_found = f"It is the {best} variant. " * (len(found) > 1)
    return Opened(contents[best], f"{variant_found}It agrees with {expected.estimates} {found[best].fact}.")


def _allowance(column: NDArray[np.float64]) -> float:
    if not len(column):
        return 1.0
    decimals = next((count for count in range(9) if np.allclose(column, column.round(count), 0, 1e-12)), 99)
    change = np.median(np.abs(np.diff(column))) if len(column) > 1 else 0
    rounding = 0.5 * 10.0**-decimals if np.ptp(column) else 0
    return float(_OF_A_STEP * change + _OF_THE_SIZE * np.abs(column).max() + rounding + 1e-7)
