"""What `inspect` tells of a recording."""

from collections.abc import Iterable
from dataclasses import dataclass

from kalmanrt.errors import LogError
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.recordings.recording import SECOND, Recording


@dataclass(frozen=True)
class Listed:
    group: str
    type: str
    count: int | None  # None if its times cannot be read
    first: float | None  # seconds
    last: float | None
    rate: float | None  # Hz
    fields: dict[str, str]  # each one's unit, by the name that a map takes


def listing(recording: Recording) -> list[Listed]:
    """The groups that have messages."""
    with reading(recording.name):
        groups = recording.groups()
        try:
            spans = _spans(recording, groups)
        except LogError:
            spans = {group: span for own in groups for group, span in _alone(recording, own).items()}
        listed = []
        for group in (group for group in groups if group in spans):
            fields = {recording.spelt(group, path): unit for path, unit in recording.fields(group).items()}
            if span := spans[group]:
                count, first, last = span
                rate = (count - 1) * SECOND / (last - first) if last > first else None
                listed.append(Listed(group, groups[group], count, first / SECOND, last / SECOND, rate, fields))
            else:
                listed.append(Listed(group, groups[group], None, None, None, None, fields))
    return listed


def _spans(recording: Recording, groups: Iterable[str]) -> dict[str, tuple[int, int, int] | None]:
    """Each one's count, and first and last time."""
    spans: dict[str, tuple[int, int, int] | None] = {}
    for group, times, *_ in recording.read(dict.fromkeys(groups, ())):
        if times is None:
            spans[group] = None
        elif len(times):
            count, first, last = spans.get(group) or (0, int(times[0]), int(times[0]))
            spans[group] = count + len(times), min(first, int(times.min())), max(last, int(times.max()))
    return spans


def _alone(recording: Recording, group: str) -> dict[str, tuple[int, int, int] | None]:
    try:
        return _spans(recording, [group])
    except LogError as error:
        recording.context.warn(str(error))
        return {group: None}
