"""Showing a track to watchers. They never hold it, and the slowest of them costs its readings nothing."""

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
import orjson

from kalmanrt.engines.engine import Floats
from kalmanrt.model import Model
from kalmanrt_report.plots.sightings import Sightings
from kalmanrt_service.protocol import Request

_KEPT_STEPS = 500


class Feed:
    """The latest steps of one track. Each is put into JSON once, when the first watcher asks for it."""

    def __init__(self, model: Model, sightings: Sightings, truth: Floats | None = None) -> None:
        self._inputs, self._sightings, self.truth = model.inputs, sightings, truth
        self.watchers = self.count = 0
        self.fresh: deque[tuple[int, list[float], bytes]] = deque(maxlen=_KEPT_STEPS)  # seq, reading, reply
        self._encoded: deque[bytes] = deque(maxlen=_KEPT_STEPS)

    def after(self, count: int) -> list[bytes]:
        """The steps that came after the first `count`, as far as they are still kept."""
        if self.fresh:
            sightings = self._sightings(np.array([row for _, row, _ in self.fresh])).tolist()
            for (seq, row, reply), seen in zip(self.fresh, sightings, strict=True):
                more = {"values": dict(zip(self._inputs, row, strict=True)), "seen": seen}
                if self.truth is not None and seq <= len(self.truth):
                    more["truth"] = self.truth[seq - 1].tolist()
                self._encoded.append(b"%b,%b" % (reply[:-1], orjson.dumps(more)[1:]))
            self.fresh.clear()
        return list(islice(self._encoded, max(0, len(self._encoded) - (self.count - count)), None))


class Feeds:
    """Of one model: a feed for each track that is watched, or has a `truth` with a row for each `seq`."""

    def __init__(self, model: Model, truth: Mapping[str, Floats]) -> None:
        self._model, self._sightings = model, Sightings(model)
        self.by_name: dict[str | None, Feed] = {name: Feed(model, self._sightings, truth[name]) for name in truth}
        self.watchers = 0

    def add(self, applied: Request) -> None:
        if feed := self.by_name.get(applied.name):
            feed.fresh.append((applied.live.seq, applied.row, applied.live.latest))
            feed.count += 1

    @contextmanager
    def watching(self, name: str) -> Iterator[Feed]:
        feed = self.by_name.setdefault(name, Feed(self._model, self._sightings))
        feed.watchers += 1
        self.watchers += 1
        try:
            yield feed
        finally:
            feed.watchers -= 1
            self.watchers -= 1
            if not feed.watchers and feed.truth is None:
                del self.by_name[name]


def frame(steps: Sequence[bytes], readings: int, model_steps: int, step_seconds: float) -> bytes:
    totals = {"clock": time.monotonic(), "readings": readings, "steps": model_steps, "step_seconds": step_seconds}
    return b'{"estimates":[%b],"totals":%b}' % (b",".join(steps), orjson.dumps(totals))
