"""Timing several things in turns, so that a noisy machine slows them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple


class Timing(NamedTuple):
    microseconds: float  # the median over the rounds
    ratio: float  # the median of each round's time over the first entry's in that round


def paired(runs: Mapping[str, Callable[[], int]], rounds: int = 41) -> dict[str, Timing]:
    """Each run does some steps and gives their count."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            steps = run()
            times[name].append(1e6 * (time.perf_counter() - began) / steps)
    baseline = next(iter(times.values()))[1:]  # the first round only warms up
    return {
        name: Timing(
            statistics.median(turns[1:]), statistics.median(a / b for a, b in zip(turns[1:], baseline, strict=True))
        )
        for name, turns in times.items()
    }
