"""ROS 1 and ROS 2 bags. A group is a topic."""

import math
import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.recordings.recording import SECOND, Context, Recording, Series, Skips, Validity, Wanted, series_of
from kalmanrt_logs.recordings.ros_storage import Topic, open_storages

RECORDED = "recorded"  # as the field of a rule for times
_LONGEST_LISTED = 36  # of an array's entries
_IMU = ("orientation", "angular_velocity", "linear_acceleration")
_VALIDITIES = {
    "NavSatFix": [Validity("latitude|longitude|altitude|position_covariance\\[", "status.status", 0)],
    "GPSFix": [Validity("latitude|longitude|altitude|track|speed|climb", "status.status", 0)],
    "Imu": [Validity(rf"{part}\.", f"{part}_covariance[0]", -0.5) for part in _IMU],
}
_UNITS = {  # as REP 103 has them
    r"(angular_velocity|.*twist\.angular)\.[xyz]": "rad/s",
    r"linear_acceleration\.[xyz]": "m/s^2",
    r".*twist\.linear\.[xyz]": "m/s",
    r".*pose\.position\.[xyz]|altitude": "m",
    r"magnetic_field\.[xyz]": "T",
    "latitude|longitude": "deg",
    "fluid_pressure": "Pa",
}


class Bag(Recording):
    title, picks_times = "a ROS bag", True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._storages = open_storages(path, context.warn)
        self._topics = {name: topic for storage in self._storages for name, topic in storage.topics.items()}

    def groups(self) -> Mapping[str, str]:
        return {name: topic.type for name, topic in sorted(self._topics.items())}

    def fields(self, group: str) -> Mapping[str, str]:
        store = _store(topic := self._topics[group])
        is_standard = topic.type.startswith(("sensor_msgs/", "nav_msgs/", "geometry_msgs/"))
        return {
            path: next((unit for form, unit in _UNITS.items() if is_standard and re.fullmatch(form, path)), "")
            for path in (_paths(store, topic.type) if store else ())
        }

    def has(self, group: str, path: str) -> bool:
        """A list of no fixed length is listed by its first entry, and has any."""
        if not _store(topic := self._topics[group]):
            raise LogError(f"{self.name} has no definition of {quoted(topic.type)} that can be read, for {group}.")
        return re.sub(r"\[\d{1,9}\]", "[0]", path) in (listed := self.fields(group)) and (
            path in listed or re.sub(r"\[\d+\]", "[1]", path) not in listed
        )

    def validities(self, group: str) -> list[Validity]:
        return _VALIDITIES.get(self._topics[group].type.rpartition("/")[2], [])

    def read(self, wanted: Wanted) -> dict[str, Series]:
        skips, done = Skips(self.name, self.context.warn), 0
        total = sum(storage.counts.get(name, 0) for storage in self._storages for name in wanted)
        readers = {name: self._reader(name, paths) for name, paths in wanted.items()}
        stored = {name: (array("q"), array("q"), array("d")) for name in wanted}
        for storage in self._storages:
            for name, recorded, data in storage.messages(wanted):
                try:
                    stamp, values = readers[name](data)
                except SerdeError:
                    skips.add(f"{name} at {recorded / SECOND:.3f} s", "the message does not fit its type")
                    continue
                stamps, records, numbers = stored[name]
                stamps.append(stamp)
                records.append(recorded)
                numbers.extend(values)
                if (done := done + 1) % 2048 == 0 and total:
                    self.context.report(done / total)
        return {
            name: series_of(self._times(name, np.array(stamps), np.array(records)), numbers, wanted[name])
            for name, (stamps, records, numbers) in stored.items()
        }

    def _stamp_path(self, group: str) -> str | None:
        rule, listed = self.context.rule(group).field, self.fields(group)
        choices = [] if rule == RECORDED else [rule] if rule else ["header.stamp", "stamp"]
        found = next((path for path in choices if f"{path}.nanosec" in listed), None)
        if rule and choices and not found:
            raise LogError(f"{self.name}: {group} has no stamp {quoted(rule)}. Name one, or {RECORDED!r}.")
        return found

    def _reader(self, group: str, paths: Sequence[str]) -> Callable[[bytes], tuple[int, Sequence[float]]]:
        topic, stamp_path = self._topics[group], self._stamp_path(group)
        if not (store := _store(topic)) or not (paths or stamp_path):
            return lambda data: (0, ())
        decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
        kind, stamp_of, values_of = topic.type, attrgetter(stamp_path or "__class__"), _getter_of_all(paths)

        def read(data: bytes) -> tuple[int, Sequence[float]]:
            stamp = stamp_of(message := decode(data, kind))
            return stamp.sec * SECOND + stamp.nanosec if stamp_path else 0, values_of(message)

        return read

    def _times(self, group: str, stamps: Any, recorded: Any) -> Any:
        if not (is_unset := stamps == 0).any():
            return stamps
        if self._stamp_path(group):
            fact = f"{is_unset.sum():,} messages of {group} have a stamp of zero"
            self.warn(f"{fact}. They get the time at which they were recorded.")
        # A simulator stamps on a clock of its own, to which those times must then be brought.
        shift = 0 if is_unset.all() else int(np.median((stamps - recorded)[~is_unset]))
        return np.where(is_unset, recorded + shift * (abs(shift) > 60 * SECOND), stamps)


@cache
def _store(topic: Topic) -> Typestore | None:
    if topic.encoding not in ("ros1", "cdr"):
        return None
    store = get_typestore(Stores.EMPTY if topic.definition else Stores.LATEST)
    try:
        if idl := re.split(r"(?m)^=+\nIDL: .*\n", topic.definition)[1:]:
            store.register({name: fields for part in idl for name, fields in get_types_from_idl(part).items()})
        elif re.search(r"(?m)^\s*module \w+ ?{", topic.definition):
            store.register(get_types_from_idl(topic.definition))
        elif topic.definition:
            store.register(get_types_from_msg(topic.definition, topic.type))
        store.get_msgdef(topic.type)
    except (TypesysError, KeyError):
        return None
    return store


def _paths(store: Typestore, message_type: str) -> Iterator[str]:
    for name, (kind, detail) in store.fielddefs[message_type][1]:
        node: Any = (kind, detail)
        indices = [""]
        if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
            node, length = node[1]
            indices = [f"[{at}]" for at in range(length if kind == Nodetype.ARRAY and length <= _LONGEST_LISTED else 1)]
        if node[0] == Nodetype.NAME:
            yield from (f"{name}{index}.{path}" for index in indices for path in _paths(store, node[1]))
        elif "string" not in node[1][0]:
            yield from (name + index for index in indices)


def _getter_of_all(paths: Sequence[str]) -> Callable[[Any], Sequence[float]]:
    if len(paths) > 1 and "[" not in "".join(paths):
        return attrgetter(*paths)
    getters = [_getter(path) for path in paths]
    return lambda message: [get(message) for get in getters]


def _getter(path: str) -> Callable[[Any], float]:
    if "[" not in path:
        return attrgetter(path)
    steps = [int(index) if index else name for name, index in re.findall(r"(\w+)|\[(\d+)\]", path)]

    def get(value: Any) -> float:
        try:
            for step in steps:
                value = value[step] if isinstance(step, int) else getattr(value, step)
        except IndexError:
            return math.nan
        return float(value)

    return get
