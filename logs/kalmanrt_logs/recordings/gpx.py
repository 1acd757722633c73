"""GPX tracks. The fields are `lat`, `lon`, and each number in a point, such as `ele` or an extension's `speed`."""

import gzip
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs.recordings.recording import Context, Message, Recording, Series, Skips, Wanted, by_group

_UNITS = {"lat": "deg", "lon": "deg", "ele": "m", "speed": "m/s", "course": "deg"}


class Gpx(Recording):
    title, is_bare, takes_bare_names = "a GPX file", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._points = list(self._parsed())
        if not self._points:
            raise LogError(f"{self.name} has no track points. Routes and waypoints are not read.")

    def _parsed(self) -> Iterator[Message]:
        skips, count = Skips(self.name, self.context.warn), 0
        with self.path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            if b"<!ENTITY" in file.read(65536):
                raise LogError(f"{self.name} defines XML entities, which GPX has no use for.")
            file.seek(0)
            try:
                for _, element in iterparse(file):
                    if _name(element) == "trkpt":
                        count += 1
                        try:
                            yield _point(element)
                        except (ValueError, KeyError, OverflowError):
                            skips.add(f"point {count}", "its place or its time is garbled")
                        element.clear()
            except (ParseError, EOFError):
                if not count:
                    raise
                self.warn(f"it is cut off or damaged after point {count:,}.")

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def fields(self, group: str) -> Mapping[str, str]:
        return {path: _UNITS.get(path, "") for point in self._points for path in point.values}

    def read(self, wanted: Wanted) -> dict[str, Series]:
        if (untimed := sum(point.time is None for point in self._points)) == len(self._points):
            values = {path: np.array([point.values.get(path, np.nan) for point in self._points]) for path in wanted[""]}
            return {"": Series(None, values)}
        if untimed:
            self.warn(f"{untimed:,} points have no time, and are skipped.")
        return by_group(self._points, wanted)


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _point(element: Element) -> Message:
    texts = {_name(part): (part.text or "").strip() for part in element.iter()}
    values = {name: float(element.attrib[name]) for name in ("lat", "lon")}
    for name, text in texts.items():
        with suppress(ValueError):
            values.setdefault(name, float(text))
    if texts.get("fix") == "none":
        values = dict.fromkeys(values, math.nan)
    if not texts.get("time"):
        return Message("", None, values)
    moment = datetime.fromisoformat(texts["time"])
    if not 1700 < moment.year < 2200:
        raise ValueError
    return Message("", round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 10**6) * 1000, values)
