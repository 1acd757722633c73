"""What every recording is: groups of messages, each message with a time and some numbers."""

import re
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

Nanoseconds = NDArray[np.int64]  # float64 would round a Unix time to a quarter of a microsecond
Values = NDArray[np.float64]
SECOND = 10**9
DAY = 86400 * SECOND
Wanted = Mapping[str, Sequence[str]]  # the paths of some fields, by group


class Series(NamedTuple):
    """Some fields of a group. NaN is absent."""

    times: Nanoseconds | None  # None for a table that has no times
    values: dict[str, Values]
    tracks: list[str] | None = None

    def take(self, rows: NDArray[Any]) -> "Series":
        tracks = None if self.tracks is None else np.array(self.tracks, object)[rows].tolist()
        values = {path: column[rows] for path, column in self.values.items()}
        return Series(None if self.times is None else self.times[rows], values, tracks)


class Message(NamedTuple):
    group: str
    time: int | None
    values: Mapping[str, float]
    track: str | None = None


class Validity(NamedTuple):
    """The fields whose paths begin with `pattern` mean nothing in a message whose `flag` is below `least`."""

    pattern: str
    flag: str
    least: float


class TimeRule(NamedTuple):
    """What a map says of a group's times."""

    field: str | None = None
    unit: str | None = None
    offset: float = 0.0  # seconds


@dataclass(frozen=True)
class Context:
    warn: Callable[[str], None]
    rule: Callable[[str], TimeRule] = field(default=lambda group: TimeRule())
    dbc: Sequence[Path] = ()
    track: str | None = None  # the column that names a table's tracks
    report: Callable[[float], None] = field(default=lambda share: None)


class Recording(ABC):
    title: ClassVar[str]
    is_bare = False  # its fields are spelt without their group
    takes_bare_names = False  # they may be
    picks_times = False  # `read` follows a rule's `field` and `unit` itself

    def __init__(self, path: Path, context: Context) -> None:
        self.path, self.name, self.context = path, str(path), context

    @abstractmethod
    def groups(self) -> Mapping[str, str]:
        """Each group's type of message, where the format has such types."""

    @abstractmethod
    def fields(self, group: str) -> Mapping[str, str]:
        """Each numeric field's unit, where the recording or its format states one."""

    @abstractmethod
    def read(self, wanted: Wanted) -> dict[str, Series]:
        """The messages in the order in which they are stored."""

    def decoded(self) -> "Recording":
        """The recording that this one holds, if it is only a wrapping."""
        return self

    def groups_like(self, field: str) -> Mapping[str, str]:
        """At least the groups that `field` may be in. A format for which `groups` is slow gives fewer."""
        return self.groups()

    def has(self, group: str, path: str) -> bool:
        return path in self.fields(group)

    def validities(self, group: str) -> Iterable[Validity]:
        return ()

    def utc_offset(self) -> int | None:
        """What turns the times into Unix times, if they count from something else and the recording tells."""
        return None

    def spelt(self, group: str, path: str) -> str:
        return path if self.is_bare else f"{group}.{path}"

    def warn(self, fact: str) -> None:
        self.context.warn(f"{self.name}: {fact}")

    def read_valid(self, wanted: Wanted) -> dict[str, Series]:
        """As `read`, with what the messages themselves mark as invalid made absent."""
        checks = [
            (group, path, check)
            for group, paths in wanted.items()
            for check in self.validities(group)
            for path in paths
            if re.match(check.pattern, path) and path != check.flag and self.has(group, check.flag)
        ]
        flags = {
            group: [check.flag for checked_group, _, check in checks if checked_group == group] for group in wanted
        }
        found = self.read({group: [*dict.fromkeys([*paths, *flags[group]])] for group, paths in wanted.items()})
        for group, path, check in checks:
            values = found[group].values
            values[path] = np.where(values[check.flag] < check.least, np.nan, values[path])
        return found


def usual_step(times: Nanoseconds) -> float:
    """A lone message is taken to stand for a minute."""
    steps = np.diff(np.unique(times))
    return float(np.median(steps.astype(np.float64))) if len(steps) else 60.0 * SECOND


def by_group(messages: Iterable[Message], wanted: Wanted) -> dict[str, Series]:
    times, numbers = {group: array("q") for group in wanted}, {group: array("d") for group in wanted}
    for group, time, values, _ in messages:
        if group in wanted and time is not None:
            times[group].append(time)
            numbers[group].extend([values.get(path, np.nan) for path in wanted[group]])
    return {group: series_of(times[group], numbers[group], paths) for group, paths in wanted.items()}


def series_of(times: Sequence[int], numbers: Sequence[float], paths: Sequence[str]) -> Series:
    """`numbers` has one message's fields after another's."""
    table = np.asarray(numbers, np.float64).reshape(len(times), len(paths))
    return Series(np.asarray(times, np.int64), dict(zip(paths, table.T, strict=True)))


class Skips:
    """Warns of the first few messages that are skipped for each cause, and then ever more seldom."""

    def __init__(self, name: str, warn: Callable[[str], None]) -> None:
        self._name, self._warn = name, warn
        self._counts: Counter[str] = Counter()

    def add(self, where: str, cause: str, detail: str = "") -> None:
        self._counts[cause] += 1
        if (count := self._counts[cause]) <= 3:
            self._warn(f"{self._name}, {where}: {cause}{detail and f' ({detail[:200]})'}, so it is skipped.")
        elif str(count).rstrip("0") == "1":
            self._warn(f"{self._name}: {count:,} messages have been skipped so far because {cause}.")
