"""Prometheus metrics. The hot path keeps plain counts, which are read here when they are asked for."""

from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from kalmanrt_service.dispatcher import Dispatcher

_Figures = dict[str, tuple[str, Callable[[Dispatcher], float]]]
_COUNTERS: _Figures = {
    "readings": ("Readings applied.", lambda d: d.readings),
    "restarts": ("Times that a track started afresh.", lambda d: d.restarts),
    "steps": ("Steps of the model, each for one reading or a batch.", lambda d: d.steps),
    "step_seconds": ("Time spent in those steps.", lambda d: d.step_seconds),
    "store_errors": ("Calls to the store that failed.", lambda d: d.registry.shelf.store_errors),
}
_GAUGES: _Figures = {
    "connections": ("Open streams.", lambda d: d.connections),
    "watchers": ("Open sockets that watch.", lambda d: d.feeds.watchers),
    "tracks": ("Named tracks in memory.", lambda d: len(d.registry.tracks)),
    "unsaved_tracks": ("Tracks that wait to be written to the store.", lambda d: len(d.registry.shelf.unsaved)),
}


class _Dispatchers(Collector):
    def __init__(self, dispatchers: Mapping[str, Dispatcher]) -> None:
        self._dispatchers = dispatchers

    def collect(self) -> Iterator[Metric]:
        for kind, figures in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, (meaning, read) in figures.items():
                family = kind(f"kalmanrt_{name}", meaning, labels=["model"])
                for model, dispatcher in self._dispatchers.items():
                    family.add_metric([model], read(dispatcher))
                yield family
        refusals = CounterMetricFamily("kalmanrt_refusals", "Readings refused.", labels=["model", "code"])
        for model, dispatcher in self._dispatchers.items():
            for code, count in dispatcher.refusals.items():
                refusals.add_metric([model, code], count)
        yield refusals


def metrics_of(dispatchers: Mapping[str, Dispatcher]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Dispatchers(dispatchers))
    ProcessCollector(registry=registry)
    return registry
