"""Counting the rows at which a network's inputs were beyond those that it was trained on."""

from collections import Counter

from kalmanrt.description import Description
from kalmanrt.fleet import Estimates


class OutOfRange:
    def __init__(self, model: Description) -> None:
        self._checks, self._rows = model.checks, 0
        self._by_network: Counter[str] = Counter()
        self._by_input: dict[str, Counter[str]] = {}

    def add(self, estimates: Estimates) -> None:
        if not (self._checks and self._checks.networks) or estimates.checks is None:
            return
        self._rows += len(rows := estimates.checks[~estimates.refused])
        for network, _, are_outside, _ in self._checks.of_networks(rows):
            self._by_network[network.name] += int(are_outside.any(axis=1).sum())
            counts = dict(zip(network.inputs, are_outside.sum(axis=0).tolist(), strict=True))
            self._by_input.setdefault(network.name, Counter()).update(counts)

    def warnings(self, path: str) -> list[str]:
        return [
            f"{path}: in {rows:,} of {self._rows:,} rows, the network {name} was out of the range of its training: "
            + ", ".join(f"{label} in {count:,}" for label, count in (+self._by_input[name]).most_common())
            + ". There its outputs hold, and the covariance grows."
            for name, rows in (+self._by_network).items()
        ]
