"""Subscribing to the topics that a map names, each as soon as it is published, and turning messages into readings."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs import stopping
from kalmanrt_logs.live.mapping import LiveMap, live_inputs
from kalmanrt_logs.live.ros.graph import Graph, message_class, ros_node
from kalmanrt_logs.maps.map_file import Entry
from kalmanrt_logs.maps.merging import Request, context_of, only
from kalmanrt_logs.maps.timing import seconds_texts
from kalmanrt_logs.recordings import ros_messages
from kalmanrt_logs.recordings.recording import SECOND
from kalmanrt_logs.recordings.senders import Senders, kind_of_group
from kalmanrt_logs.text.column_units import column_conversion
from kalmanrt_logs.text.table import Row, Table

SILENT = 5 * SECOND
DEPTH = 2000  # messages that may wait on a topic
_LOOK_EVERY = 1.0  # seconds, at the graph, once every topic has been found


def _topic_of(entry: Entry) -> str:
    return kind_of_group((entry.field if isinstance(entry.field, str) else entry.field[0]).partition(".")[0])


class Subscriptions:
    """`take` gets each reading: the model's inputs in its units, and the stamp in nanoseconds."""

    def __init__(self, node: Any, request: Request, take: Callable[[list[float], int], None]) -> None:
        from rclpy.clock import Clock, ClockType
        from rclpy.executors import SingleThreadedExecutor

        assert request.model
        if not request.mapping.names:
            raise LogError("ros2:// needs a --map, whose fields name the topics. `kalmanrt init --map BAG` writes one.")
        self._node, self._take, self._model, self._frame = node, take, request.model, request.frame
        self.graph, self._clock = Graph(context_of(request)), node.get_clock()
        self._map = live_inputs(self.graph, request)
        self._topics = [*dict.fromkeys(map(_topic_of, self._map.entries))]
        self._subscriptions: dict[str, tuple[Any, bool]] = {}  # each with whether it is reliable
        self._readers: dict[str, Callable[[Any], None]] = {}
        self._readings: list[tuple[list[float], int]] = []
        self._heard: set[str] = set()  # since the last look
        self._last_heard: dict[str, int] = {}
        self._began = self._looked = time.monotonic()
        self._told: set[str] = set()
        self.faults: dict[str, str] = {}  # by topic
        self.on_look: Callable[[], None] = lambda: None
        node.create_timer(stopping.POLL, self._look, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)

    def spinning(self) -> Iterator[None]:
        """It pauses after each callback, and ends when it has been stopped and no message waits."""
        self._look()
        with np.errstate(all="ignore"):
            while not stopping.asked.is_set():
                self._executor.spin_once()
                yield
            self._take_waiting()
            yield

    def _tell(self, fact: str) -> None:
        if fact not in self._told:
            self._told.add(fact)
            self.graph.warn(fact)

    def _look(self) -> None:
        is_early = time.monotonic() < self._began + SILENT / SECOND and len(self._subscriptions) < len(self._topics)
        if not is_early and time.monotonic() < self._looked + _LOOK_EVERY:
            return
        self._looked, now, faults = time.monotonic(), self._clock.now().nanoseconds, dict[str, str]()
        for topic in self._topics:
            fault = self._subscribe(topic)
            if topic in self._heard or not 0 < self._last_heard.get(topic, 0) <= now:
                self._last_heard[topic] = now
            if not fault and now - self._last_heard[topic] > SILENT:
                fault = "is silent" + ", and nothing publishes it" * (topic not in self._subscriptions)
            faults |= {topic: fault} if fault else {}
        if not now and self._looked > self._began + SILENT / SECOND:
            faults["/clock"] = "is silent, though use_sim_time is set"
        for topic in faults | self.faults:
            if faults.get(topic) != self.faults.get(topic) and (topic in faults or "silent" in self.faults[topic]):
                self.graph.warn(f"{self._node.resolve_topic_name(topic)} {faults.get(topic, 'is heard now')}.")
        self.faults = faults
        self._heard.clear()
        self.on_look()

    def _subscribe(self, topic: str) -> str | None:
        """Reliably only if every publisher is reliable, since others would not be heard. Returns any fault."""
        from rclpy.qos import QoSProfile, ReliabilityPolicy

        if not (publishers := self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic))):
            return None
        is_reliable = all(own.qos_profile.reliability == ReliabilityPolicy.RELIABLE for own in publishers)
        if topic in self._subscriptions:
            if is_reliable or not self._subscriptions[topic][1]:
                return None
            self._node.destroy_subscription(self._subscriptions[topic][0])
        elif not message_class(kind := publishers[0].topic_type):
            return f"has the unknown type {kind}. Source the workspace that defines it"
        else:
            self.graph.add(topic, kind)
            self._make_readers()
        policy = ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT
        kind, quality = message_class(self.graph.groups()[topic]), QoSProfile(depth=DEPTH, reliability=policy)
        subscription = self._node.create_subscription(kind, topic, lambda own: self._receive(topic, own), quality)
        self._subscriptions[topic] = subscription, is_reliable
        return None

    def _receive(self, topic: str, message: Any) -> None:
        self._readers[topic](message)
        self._take_waiting()

    def _take_waiting(self) -> None:
        """All messages that have arrived, in the order of their stamps.

        The executor would give one of each topic in turn, so that a slow sensor's overtook a fast one's. And its
        waiting costs more than a step of the filter.
        """
        for name, (subscription, _) in self._subscriptions.items():
            with subscription.handle:
                for _ in range(DEPTH):
                    if not (taken := subscription.handle.take_message(subscription.msg_type, False)):
                        break
                    self._readers[name](taken[0])
        readings, self._readings = self._readings, []
        for reading in sorted(readings, key=itemgetter(1)):
            self._take(*reading)

    def _make_readers(self) -> None:
        """For the part of the map whose topics are known."""
        known, model = self.graph.groups(), self._model
        names = [name for name, entry in self._map.columns.items() if _topic_of(entry) in known]
        for position in self._map.positions:
            names += position.names.values() if all(_topic_of(own) in known for own in position[:3] if own) else ()
        mapped = LiveMap(self.graph, only(self._map, names), self._frame)
        quantities = dict(zip(model.input_names, (*model.observations, *model.controls), strict=True))
        places = [
            (model.input_names.index(name), *column_conversion(quantities[name], header, None, self._tell))
            for name, header in zip(mapped.names, mapped.headers, strict=True)
        ]
        senders = Senders(mapped.wanted, self._tell)
        readers = {group: self._reader(group, mapped, places) for group in mapped.wanted}

        def read(topic: str, frame_of: Callable[[Any], str], message: Any) -> None:
            self._heard.add(topic)
            for group in senders.groups_of(topic, (frame_of(message),)):
                readers[group](message)

        self._readers = {t: partial(read, t, ros_messages.frame_getter(self.graph.fields(t))) for t in known}

    def _reader(self, group: str, mapped: LiveMap, places: list[tuple[int, float, float]]) -> Callable[[Any], None]:
        rule, paths, blank = (
            self.graph.context.rule(group),
            mapped.wanted[group],
            [math.nan] * len(self._model.input_names),
        )
        stamp_path = ros_messages.stamp_path(rule.field, self.graph.fields(group), group)
        stamp_of, values_of = attrgetter(stamp_path) if stamp_path else None, ros_messages.getter_of_all(paths)
        shift = round(rule.offset * SECOND)

        def read(message: Any) -> None:
            stamp = (own := stamp_of(message)).sec * SECOND + own.nanosec if stamp_of else 0
            if stamp_of and not stamp:
                self._tell(f"{group} has stamps of zero. Those messages get the time at which they arrive.")
            try:
                values, row = mapped.row(group, dict(zip(paths, values_of(message), strict=True))), blank.copy()
            except LogError as error:
                return self.graph.losses.add(group, "its position cannot be read", str(error))
            for (index, scale, offset), value in zip(places, values, strict=True):
                if value == value:
                    row[index] = float(value * scale + offset)
            self._readings.append((row, (stamp or self._clock.now().nanoseconds) + shift))

        return read


def ros_table(request: Request) -> Table:
    """For any output but a topic."""

    def rows() -> Iterator[Row]:
        readings, number = deque[tuple[list[float], int]](), 0
        with ros_node() as node:
            subscriptions = Subscriptions(node, request, lambda *reading: readings.append(reading))
            yield Row(0, [])  # so that a fault is told before any output is opened
            for _ in subscriptions.spinning():
                while readings:
                    values, stamp = readings.popleft()
                    cells = ["" if math.isnan(value) else repr(value) for value in values]
                    yield Row(number := number + 1, [*seconds_texts(np.array([stamp])), *cells])

    assert request.model
    next(found := rows())
    return Table(["time (s)", *request.model.input_names], "json", found)
