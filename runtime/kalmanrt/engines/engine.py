"""What every engine offers."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description

Floats = NDArray[np.floating[Any]]


class Outputs(NamedTuple):
    """The results of many readings. Rows that were refused hold NaN."""

    mean: Floats  # rows × m
    covariance: Floats | None  # rows × errors × errors
    refused: NDArray[np.bool_]  # rows; the result was not finite, and the state did not change
    outputs: Floats | None = None  # rows × outputs, if the model has any
    checks: Floats | None = None  # rows × …: that part of the state after each row, if the model has it


class Engine(Protocol):
    name: str  # native or onnxruntime
    description: Description
    identity: bytes  # SHA-256 of the ONNX file
    sensors: str  # in base64, an ONNX graph of what the sensors should read in a state; empty if the model has none
    dtype: np.dtype[Any]

    def step(self, reading: Sequence[float], state: bytes) -> tuple[bytes, bytes] | None:
        """One reading. Gives (the mean, covariance and outputs end to end, the next state), or None if not finite."""

    def step_batch(self, readings: Floats, states: Floats) -> Outputs:
        """One reading for each row of `states`, which is updated in place."""

    def step_log(self, readings: Floats, tracks: NDArray[np.intp], states: Floats) -> Outputs:
        """Row i goes to `states[tracks[i]]`, in order. `states` is updated in place."""


def blank_outputs(description: Description, rows: int, dtype: np.dtype[Any]) -> Outputs:
    def blank(*shape: int) -> Floats:
        return np.full((rows, *shape), np.nan, dtype)

    side, outputs = len(description.errors), len(description.outputs)
    covariance = blank(side, side) if description.covariance else None
    refused, checks = np.zeros(rows, np.bool_), blank(description.checks.size) if description.checks else None
    return Outputs(blank(len(description.states)), covariance, refused, blank(outputs) if outputs else None, checks)


def state_reader(description: Description, index: int) -> Callable[[bytes], tuple[float]]:
    """Gives one value of a flat state in bytes, for a fraction of what a numpy call costs."""
    dtype = np.dtype(description.precision)
    return struct.Struct(f"{index * dtype.itemsize}x{dtype.char}").unpack_from


def waves(tracks: NDArray[np.intp]) -> list[list[int]]:
    """Rows grouped so that group k holds the k-th row of every track."""
    groups: list[list[int]] = []
    seen: dict[int, int] = {}
    for row, track in enumerate(tracks.tolist()):
        turn = seen[track] = seen.get(track, -1) + 1
        if turn == len(groups):
            groups.append([])
        groups[turn].append(row)
    return groups
