"""ROS 1 and ROS 2 bags. A group is a topic, or TOPIC@FRAME where several sensors share one."""

import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings import ros_messages
from kalmanrt_logs.recordings.formats import beside_bag
from kalmanrt_logs.recordings.recording import (
    ROWS_AT_ONCE,
    SECOND,
    Context,
    Datum,
    Mounts,
    Recording,
    Series,
    Void,
    Wanted,
    series_of,
)
from kalmanrt_logs.recordings.ros_messages import LONGEST_LISTED
from kalmanrt_logs.recordings.ros_mounts import mounts_of
from kalmanrt_logs.recordings.ros_storage.opening import Storages
from kalmanrt_logs.recordings.ros_storage.storage import Topic
from kalmanrt_logs.recordings.senders import Senders, kind_of_group

_FIRST_TRANSFORMS = 200  # messages
_MOUNTED = re.compile(r"/(Imu|MagneticField|NavSatFix|Odometry|Twist(WithCovariance)?Stamped)$")
_RELEASES = (Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY)  # some standard types have changed between them


class Bag(Recording):
    title, has_senders = "a ROS bag", True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._storages = Storages(path, self.name)
        self._topics = self._storages.topics
        if path.is_dir() and (others := beside_bag(path)):
            self.warn(
                f"it is a bag's folder, so {', '.join(others[:5])} in it {'are' if others[1:] else 'is'} left out."
            )
        self._stores: dict[str, Typestore | None] = {}
        self._fields: dict[str, dict[str, str]] = {}

    def groups(self) -> Mapping[str, str]:
        return {name: topic.type for name, topic in sorted(self._topics.items())}

    def _type(self, group: str) -> str:
        return self._topics[kind_of_group(group)].type

    def _store(self, group: str) -> Typestore | None:
        """A bag with no definitions has those of the newest release that its first message fits."""
        if (name := kind_of_group(group)) not in self._stores:
            topic = self._topics[name]
            self._stores[name] = _store(topic, Stores.EMPTY if topic.definition else _RELEASES[0])
            first = None if topic.definition else next(self._storages.messages([name], Losses(self.name)), None)
            for release in _RELEASES if first else ():
                with suppress(SerdeError):
                    if first and (store := _store(topic, release)):
                        store.deserialize_cdr(first[2], topic.type)
                        self._stores[name] = store
                        break
        return self._stores[name]

    def fields(self, group: str) -> Mapping[str, str]:
        if group not in self._fields:
            paths = _paths(store, self._type(group)) if (store := self._store(group)) else ()
            self._fields[group] = {path: ros_messages.unit_of(self._type(group), path) for path in paths}
        return self._fields[group]

    def has(self, group: str, path: str) -> bool:
        if not self._store(group):
            fault = f"has no definition of {quoted(self._type(group))} that can be read, for {group}"
            raise LogError(f"{self.name} {fault}.")
        return ros_messages.is_listed(path, self.fields(group))

    def voids(self, group: str) -> list[Void]:
        return ros_messages.voids_of(self._type(group))

    def datum(self, group: str, path: str) -> Datum | None:
        return ros_messages.datum_of(self._type(group), path)

    def picks_times(self, group: str) -> bool:
        return True

    def _decoder(self, group: str) -> Callable[[bytes], Any]:
        topic, store = self._topics[kind_of_group(group)], self._store(group)
        if not store:
            return lambda data: None
        decode, kind = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr, topic.type
        return lambda data: decode(data, kind)

    def mounts(self) -> Mounts:
        """A bag from ROS 1 may have its fixed transforms on /tf."""
        frames, bases, transforms = {}, [], list[Any]()
        for topic, kind in self.groups().items():
            if kind.lower().endswith("/tfmessage"):
                some = islice(self._messages(topic), None if "static" in topic else _FIRST_TRANSFORMS)
                found = [transform for message in some for transform in message.transforms]
                transforms = found + transforms if "static" in topic else transforms + found
            elif _MOUNTED.search(kind) and (first := next(self._messages(topic), None)):
                frames[topic] = getattr(first, "child_frame_id", first.header.frame_id).lstrip("/")
                bases += [frames[topic]] * kind.endswith("/Odometry")
        return mounts_of(frames, transforms, sorted(bases, key=lambda frame: "base" not in frame))

    def _messages(self, topic: str) -> Iterator[Any]:
        """Those that can be read, whole."""
        for _, _, data in self._storages.messages([topic], Losses(self.name)):
            with suppress(SerdeError):
                yield from filter(None, [self._decoder(topic)(data)])

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        senders, topics = Senders(wanted, self.warn), {kind_of_group(group) for group in wanted}
        decoders = {topic: (self._decoder(topic), ros_messages.frame_getter(self.fields(topic))) for topic in topics}
        gathered = {group: _Gathering(group, paths, self._stamp_path(group)) for group, paths in wanted.items()}
        for topic, recorded, data in self._storages.messages(topics, self.losses, self.context.report):
            decode, frame_of = decoders[topic]
            try:
                message = decode(data)
            except SerdeError:
                self.losses.add(f"{topic} at {recorded / SECOND:.3f} s", "the message does not fit its type")
                continue
            for group in senders.groups_of(topic, (frame_of(message),)):
                if gathered[group].add(message, recorded) == ROWS_AT_ONCE:
                    yield gathered[group].taken()
        for group, own in gathered.items():
            yield own.taken()
            if own.unset and self._stamp_path(group):
                fact = f"{own.unset:,} messages of {group} have a stamp of zero"
                self.warn(f"{fact}. They get the time at which they were recorded.")

    def _stamp_path(self, group: str) -> str | None:
        return ros_messages.stamp_path(self.context.rule(group).field, self.fields(group), group)


class _Gathering:
    def __init__(self, group: str, paths: Sequence[str], stamp_path: str | None) -> None:
        self._group, self._paths, self._values_of = group, paths, ros_messages.getter_of_all(paths)
        self._stamp_of = attrgetter(stamp_path) if stamp_path else None
        self._stamps, self._recorded, self._numbers = array("q"), array("q"), array("d")
        self.unset = self._shift = 0

    def add(self, message: Any, recorded: int) -> int:
        stamp = self._stamp_of(message) if self._stamp_of else None
        self._stamps.append(stamp.sec * SECOND + stamp.nanosec if stamp else 0)
        self._recorded.append(recorded)
        self._numbers.extend(self._values_of(message))
        return len(self._stamps)

    def taken(self) -> Series:
        stamps, recorded, numbers = np.array(self._stamps), np.array(self._recorded), self._numbers
        self._stamps, self._recorded, self._numbers = array("q"), array("q"), array("d")
        self.unset += int((is_unset := stamps == 0).sum())
        if not is_unset.all():  # a simulator stamps on a clock of its own, to which the other times must be brought
            shift = int(np.median((stamps - recorded)[~is_unset]))
            self._shift = shift * (abs(shift) > 60 * SECOND)
        return series_of(self._group, np.where(is_unset, recorded + self._shift, stamps), numbers, self._paths)


@cache
def _store(topic: Topic, release: Stores) -> Typestore | None:
    if topic.encoding not in ("ros1", "cdr"):
        return None
    store = get_typestore(release)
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
            indices = [f"[{at}]" for at in range(length if kind == Nodetype.ARRAY and length <= LONGEST_LISTED else 1)]
        if node[0] == Nodetype.NAME:
            yield from (f"{name}{index}.{path}" for index in indices for path in _paths(store, node[1]))
        elif "string" not in node[1][0]:
            yield from (name + index for index in indices)
