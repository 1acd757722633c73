"""What `inspect` tells of a recording."""

from dataclasses import dataclass

from kalmanrt.errors import LogError
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.recordings.recording import SECOND, Recording, Series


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
            found: dict[str, Series | None] = {**recording.read(dict.fromkeys(groups, ()))}
        except LogError:
            found = {group: _alone(recording, group) for group in groups}
        listed = []
        for group, kind in groups.items():
            fields = {recording.spelt(group, path): unit for path, unit in recording.fields(group).items()}
            if (series := found[group]) is None or (times := series.times) is None:
                listed.append(Listed(group, kind, None, None, None, None, fields))
            elif len(times):
                first, last = int(times.min()), int(times.max())
                rate = (len(times) - 1) * SECOND / (last - first) if last > first else None
                listed.append(Listed(group, kind, len(times), first / SECOND, last / SECOND, rate, fields))
    return listed


def _alone(recording: Recording, group: str) -> Series | None:
    try:
        return recording.read({group: ()})[group]
    except LogError as error:
        recording.context.warn(str(error))
        return None
