"""What a filter's step found as it checked its readings. The step decides; a runtime only reads its flat state."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

HEALTHY, LOST = 1.0, 0.99  # the most that a healthy track's score is, and the evidence beyond which it is lost
SCORE, EVIDENCE, RESTARTS = range(3)

Rows = NDArray[Any]  # rows × `Checks.size`


@dataclass(frozen=True)
class NetworkFacts:
    """Of a network in the system's equations."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    strongest: tuple[int, ...]  # for each output, the input that moves it most
    weights: int  # 0 if it is untrained or left out


@dataclass(frozen=True)
class Checks:
    """A run of values in the flat state, in this order:

    - if `is_tested`: the score, the evidence, a count of restarts, and each sensor's fading count of outliers;
    - for each of `gated`, the readings in a row that were left out; then for each, the seconds that they span;
    - for each of `reported`, 1 if this reading was left out as its reported noise is not valid;
    - for each of `screened`, 1 if it was left out by `when` or `held`; for each of `held`, 1 once that has been given;
    - for each of `networks`: its inputs; for each, 1 if it is beyond the range of training; and its outputs.
    """

    first: int  # its index in the flat state
    sensors: tuple[str, ...]  # a name for each axis of the observations, with the constraints last
    is_tested: bool  # false for a filter with no covariance
    gated: tuple[int, ...]  # indices into `sensors`, as are the next
    reported: tuple[int, ...]
    networks: tuple[NetworkFacts, ...] = ()
    screened: tuple[int, ...] = ()
    held: tuple[int, ...] = ()  # indices into the observations

    @cached_property
    def size(self) -> int:
        return self._networks + sum(2 * len(network.inputs) + len(network.outputs) for network in self.networks)

    @cached_property
    def _networks(self) -> int:
        return self._reported + len(self.reported) + len(self.screened) + len(self.held)

    @cached_property
    def _reported(self) -> int:
        return self._gates + 2 * len(self.gated)

    @cached_property
    def held_span(self) -> slice:
        """Of the flat state. With zeros there, a held value counts once more."""
        return slice(self.first + self._networks - len(self.held), self.first + self._networks)

    @cached_property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @cached_property
    def _gates(self) -> int:
        return (3 + len(self.sensors)) * self.is_tested

    def are_healthy(self, rows: Rows) -> NDArray[np.bool_]:
        return ~(rows[:, SCORE] > HEALTHY) if self.is_tested else np.ones(len(rows), np.bool_)

    def are_lost(self, rows: Rows) -> NDArray[np.bool_]:
        """Such a track restarts with its next reading that can start one."""
        return rows[:, EVIDENCE] > LOST if self.is_tested else np.zeros(len(rows), np.bool_)

    def outliers(self, rows: Rows) -> Rows:
        return rows[:, 3 : self._gates]

    def gates(self, rows: Rows) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """rows × gated: whether the sensor's latest reading was left out, and whether its gate has just given way."""
        counts, seconds = np.split(rows[:, self._gates : self._gates + 2 * len(self.gated)], 2, axis=1)
        return counts > 0, (counts == 0) & (seconds > 0)

    def without_noise(self, rows: Rows) -> NDArray[np.bool_]:
        """rows × reported"""
        return rows[:, self._reported :][:, : len(self.reported)] > 0

    def left_out(self, rows: Rows) -> NDArray[np.bool_]:
        """rows × sensors: the readings that count as absent, though they were given."""
        found, flags = np.zeros((len(rows), len(self.sensors)), np.bool_), rows[:, self._reported :].T > 0
        for axis, is_out in zip((*self.reported, *self.screened), flags, strict=False):
            found[:, axis] |= is_out
        return found

    def of_networks(self, rows: Rows) -> Iterator[tuple[NetworkFacts, Rows, NDArray[np.bool_], Rows]]:
        """Each that is used, with its inputs, which of those are out of range, and its outputs."""
        rest = rows[:, self._networks :]
        for network in self.networks:
            ends = np.cumsum([len(network.inputs), len(network.inputs), len(network.outputs)])
            inputs, are_outside, outputs, rest = np.split(rest, ends, axis=1)
            if network.weights:
                yield network, inputs, are_outside > 0, outputs
