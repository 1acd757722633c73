"""Six real data sets: what the system file, tuning and a network each add, beside another method."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import kalmanrt
from benchmarks import rivals
from benchmarks.real_sets import SETS
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import System, load_system
from kalmanrt_models.training.data import read_rows
from kalmanrt_report.text import table

_COLUMNS = ("plain", "untrained", "tuned", "ours", "rkn", "plain-trained", "other")
_RIVALS = {
    "broad": ("VQF", rivals.vqf),
    "revs-sideslip": ("a regression", rivals.regression),
    "battery-soc": ("an MLP", rivals.mlp),
}
_PUBLISHED = {"rtk-drive": "its author's, 6.39 m", "nclt": "KalmanNet, 8.2 m"}
_BUILD = Path("build/real")


class _Row:
    def __init__(self, name: str, data: Path, seeds: Sequence[int]) -> None:
        self._name, self._set, self._seeds = name, SETS[name], seeds
        self._training, self._test = (self._set.logs(data, kind) for kind in ("train", "test"))
        self._plain = data / self._set.folder / "system.toml"

    def cell(self, column: str) -> str:
        ours = self._set.example
        match column:
            case "plain" | "untrained":
                return self._untrained(load_system(self._plain if column == "plain" else ours))
            case "other":
                return self._other()
            case "tuned":
                return self._trained(column, _without_networks(ours, _BUILD / f"{self._name}.toml"), "ekf")
        return self._trained(column, self._plain if column == "plain-trained" else ours, {"rkn": "rkn"}.get(column))

    def _untrained(self, system: System) -> str:
        return self._set.worded([self._set.score(build_filter("ekf", system), self._test)])

    def _trained(self, column: str, system: Path, kind: str | None) -> str:
        scores = []
        for seed in self._seeds:
            began, label = sum(os.times()[:4]), f"{self._name}-{column}-{seed}"
            trained = kalmanrt.train(system, self._training, filter=kind, seed=seed)
            took = sum(os.times()[:4]) - began  # of the processor, which other work does not lengthen
            trained.save(_BUILD / f"{label}.safetensors")
            scores.append(self._set.score(trained.filter, self._test))
            print(f"{label}, {took:.0f} s: {self._set.worded(scores[-1:])}\n{trained}", file=sys.stderr, flush=True)
        return self._set.worded(scores)

    def _other(self) -> str:
        if self._name == "uwb-outdoor":
            text = re.sub(r"(?m)^(range_\d+ = \{)", r"\1 gate = 4,", self._plain.read_text())
            return f"a gated EKF, {self._untrained(System(text, 'the gated EKF'))}"
        if self._name in _PUBLISHED:
            return _PUBLISHED[self._name]
        (title, fitted), reader = _RIVALS[self._name], build_filter("ekf", load_system(self._set.example))
        estimator = fitted(read_rows(reader, [Log(path, FlatFilter(reader).describe()) for path in self._training]))
        return f"{title}, {self._set.worded([self._set.score(reader, self._test, estimator)])}"


def _without_networks(source: Path, copy: Path) -> Path:
    """A copy of a system file, with 0 for each output."""
    text = re.sub(r"(?ms)^\[networks\..*?(?=^\[)", "", source.read_text())
    for network in load_system(source).equations.networks:
        text = re.sub(rf"\b({'|'.join(network.entry.outputs)})\b", "0", text)
    copy.write_text(text)
    return copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--only", nargs="+", choices=_COLUMNS, default=_COLUMNS, help="The columns to fill.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()
    _BUILD.mkdir(parents=True, exist_ok=True)
    rows = [[name, *map(_Row(name, given.data, given.seeds).cell, given.only)] for name in given.sets]
    print(table([["set", *given.only], *rows]))


if __name__ == "__main__":
    main()
