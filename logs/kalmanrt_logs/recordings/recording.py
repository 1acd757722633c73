"""What every recording is: groups of messages, each message with a time and some numbers."""

import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.conditions import Condition, absent_where
from kalmanrt_logs.recordings.senders import kind_of_group
from kalmanrt_logs.text.headers import is_spelling_of, split_unit

Nanoseconds = NDArray[np.int64]  # float64 would round a Unix time to a quarter of a microsecond
Values = NDArray[np.float64]
SECOND = 10**9
DAY = 86400 * SECOND
ROWS_AT_ONCE = 4096
Wanted = Mapping[str, Sequence[str]]  # the paths of some fields, by group
Mounts = Mapping[str, tuple[float, ...]]  # by group: roll, pitch and yaw in degrees, then x, y and z in metres
_INSTANCE = re.compile(r"(.*?)(?:_(\d+)|\[(\d+)\])?", re.DOTALL)
_condition = cache(Condition)


class Series(NamedTuple):
    """Some fields of some of a group's messages. NaN is absent."""

    group: str
    times: Nanoseconds | None  # None for a table that has no times
    values: dict[str, Values]
    tracks: list[str] | None = None

    def take(self, rows: NDArray[Any]) -> "Series":
        tracks = None if self.tracks is None else np.array(self.tracks, object)[rows].tolist()
        values = {path: column[rows] for path, column in self.values.items()}
        return Series(self.group, None if self.times is None else self.times[rows], values, tracks)


class Message(NamedTuple):
    group: str
    time: int | None
    values: dict[str, float]
    track: str | None = None


class Void(NamedTuple):
    """The fields whose paths match `pattern` are no measurement where `condition` holds. There, `value` is each."""

    pattern: str
    condition: str


class Datum(NamedTuple):
    """What a height is above. With a geoid's height, or the same point's other height, it can be converted."""

    above: Literal["sea level", "the ellipsoid"]
    geoid_path: str | None = None
    ellipsoid_path: str | None = None


class TimeRule(NamedTuple):
    """What a map says of a group's times."""

    field: str | None = None
    unit: str | None = None
    offset: float = 0.0  # seconds


class DbcFile(NamedTuple):
    path: Path
    bus: str | None = None


@dataclass(frozen=True)
class Context:
    warn: Callable[[str], None]
    rule: Callable[[str], TimeRule] = field(default=lambda group: TimeRule())
    dbc: Sequence[DbcFile] = ()
    track: str | None = None  # the column that names a table's tracks
    report: Callable[[float], None] = field(default=lambda share: None)
    dt: float | None = None  # the model's usual step
    name: str | None = None  # for messages, of a file that was unpacked from another
    is_merged: bool = False  # it is one of several files, and so needs times


class Recording(ABC):
    title: ClassVar[str]
    is_bare = False  # its fields are spelt without their group
    takes_bare_names = False  # they may be
    has_senders = False  # a group may be KIND@SENDER
    wrapping: "Recording | None" = None  # the archive that keeps its files

    def __init__(self, path: Path, context: Context) -> None:
        self.path, self.name, self.context = path, context.name or str(path), context
        self.losses = Losses(self.name, context.warn)

    @abstractmethod
    def groups(self) -> Mapping[str, str]:
        """Each group's type of message, where the format has such types."""

    @abstractmethod
    def fields(self, group: str) -> Mapping[str, str]:
        """Each numeric field's unit, where the recording or its format states one."""

    @abstractmethod
    def stored(self, wanted: Wanted) -> Iterator[Series]:
        """The messages as they are stored, some thousands at a time. What cannot be read is added to `losses`."""

    def decoded(self) -> "Recording":
        """The recording that this one holds, if it is only a wrapping."""
        return self

    def groups_like(self, field: str) -> Mapping[str, str]:
        """At least the groups that `field` may be in. A format for which `groups` is slow gives fewer."""
        groups = self.groups()
        if self.has_senders and (named := re.match(r"([^@]*)(@[^.]*)\.", field)):
            return {kind + named[2]: about for kind, about in groups.items() if same_group(named[1], kind)}
        return groups

    def has(self, group: str, path: str) -> bool:
        return path in self.fields(group)

    def voids(self, group: str) -> Iterable[Void]:
        return ()

    def datum(self, group: str, path: str) -> Datum | None:
        return None

    def picks_times(self, group: str) -> bool:
        """Whether `stored` follows a rule's `field` and `unit` itself."""
        return False

    def member(self, group: str) -> "Recording":
        """The file that holds `group`."""
        return self

    def mounts(self) -> Mounts:
        """Where each sensor sits on the body, as far as the recording tells."""
        return {}

    def utc_offset(self) -> int | None:
        """What turns the times into Unix times, if they count from something else and the recording tells."""
        return None

    def spelt(self, group: str, path: str) -> str:
        return path if self.is_bare else f"{group}.{path}"

    def warn(self, fact: str) -> None:
        self.context.warn(f"{self.name}: {fact}")

    def locate(self, field: str) -> tuple[str, str] | None:
        """The group and the path of a field as a map spells it."""
        for places in filter(None, self._candidates(field)):
            if len(places) > 1:
                listed = " or ".join(quoted(self.spelt(*place)) for place in places[:3])
                raise LogError(f"{self.name}: {quoted(field)} could be {listed}. Say which, in a map.")
            return places[0]
        return None

    def _candidates(self, field: str) -> Iterator[list[tuple[str, str]]]:
        """From the strictest reading of `field` to the loosest."""
        groups = self.groups_like(field)
        cuts = [(field[: dot.start()], field[dot.end() :]) for dot in re.finditer(r"\.", field)]
        for is_same in (str.__eq__, same_group) if not self.is_bare else ():
            places = [(group, path) for head, path in cuts for group in groups if is_same(head, group)]
            yield [place for place in places if self.has(*place)]
            yield [(g, bare) for g, path in places if (bare := split_unit(path)[0]) != path and self.has(g, bare)]
        if self.takes_bare_names:
            for path in (field, split_unit(field)[0]):
                yield [(group, path) for group in groups if self.has(group, path)]
            yield [(group, path) for group in groups for path in self.fields(group) if is_spelling_of(path, field)]

    def read(self, wanted: Wanted) -> Iterator[Series]:
        """As `stored`, with what the messages themselves mark as no measurement made absent."""
        checks = {group: VoidChecks(self, group, paths) for group, paths in wanted.items()}
        self.losses.clear()
        for series in self.stored({group: own.paths for group, own in checks.items()}):
            with np.errstate(invalid="ignore"):
                checks[series.group].apply(series.values)
            yield series
        self.losses.tell()


class VoidChecks:
    """Those of a group's `voids` that touch some of its fields."""

    def __init__(self, recording: Recording, group: str, paths: Sequence[str]) -> None:
        self._checks: list[tuple[Condition, list[str]]] = []
        for pattern, text in recording.voids(group):
            condition = _condition(text)
            touched = [path for path in paths if re.fullmatch(pattern, path)]
            if touched and all(flag == "value" or recording.has(group, flag) for flag in condition.fields):
                self._checks += [(condition, [path]) for path in touched] if "value" in text else [(condition, touched)]
        flags = (flag for condition, _ in self._checks for flag in condition.fields if flag != "value")
        self.paths = [*dict.fromkeys([*paths, *flags])]  # with those that the checks read

    def apply(self, values: dict[str, Any]) -> None:
        """To one message's values, or to many's."""
        given = dict(values)
        for condition, paths in self._checks:
            given["value"] = given[paths[0]]
            if (is_void := condition.holds(given.__getitem__)) is not False:
                values.update({path: absent_where(is_void, values[path]) for path in paths})


def same_group(spelling: str, group: str) -> bool:
    """The tools differ: NAME_1 or NAME[1], NAME or NAME_0, and a topic with or without its first slash."""
    first, second = (_INSTANCE.fullmatch(kind_of_group(text).lstrip("/")) for text in (spelling, group))
    assert first and second
    is_same_kind = (first[1], int(first[2] or first[3] or 0)) == (second[1], int(second[2] or second[3] or 0))
    return is_same_kind and spelling.partition("@")[2] == group.partition("@")[2]


def batched(messages: Iterable[Message], wanted: Wanted) -> Iterator[Series]:
    waiting: dict[str, list[Message]] = {group: [] for group in wanted}
    for message in messages:
        if (own := waiting.get(message.group)) is not None:
            own.append(message)
            if len(own) == ROWS_AT_ONCE // 4:
                yield _series(own, wanted[message.group])
                own.clear()
    yield from (_series(own, wanted[group]) for group, own in waiting.items() if own)


def _series(messages: Sequence[Message], paths: Sequence[str]) -> Series:
    group, time, _, track = messages[0]
    return Series(
        group,
        None if time is None else np.array([message.time for message in messages], np.int64),
        {path: np.array([message.values.get(path, np.nan) for message in messages], np.float64) for path in paths},
        None if track is None else [message.track or "" for message in messages],
    )


def series_of(group: str, times: Any, numbers: "array[float]", paths: Sequence[str]) -> Series:
    """`numbers` has one message's fields after another's."""
    table = np.array(numbers, np.float64).reshape(len(times), len(paths))
    return Series(group, np.array(times, np.int64), dict(zip(paths, table.T, strict=True)))
