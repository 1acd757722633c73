"""GPX tracks. The fields are `lat`, `lon`, and each number in a point, such as `ele` or an extension's `speed`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from xml.parsers import expat

from kalmanrt.errors import LogError
from kalmanrt_logs.binary import blocks, find, mapped, unpacked
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.recording import Context, Datum, Message, Recording, Series, Wanted, batched

_UNITS = {"lat": "deg", "lon": "deg", "ele": "m", "speed": "m/s", "course": "deg"}
_NUMBER = re.compile(rb"<(?:[\w.-]+:)?([\w.-]+)>\s*[+-]?\.?\d[\d.eE+-]*\s*<")
_POINT, _TRACK = rb"<(?:\w+:)?trkpt\s", rb"<(?:\w+:)?trk[\s>]"
_PIECE = 1 << 16


class Gpx(Recording):
    title, is_bare, takes_bare_names = "a GPX file", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._data = mapped(path)
        if self._data[:2] == b"\x1f\x8b":  # the XML shows any cut as well
            with unpacked(self._data, "gzip", Losses(self.name)) as file:
                self._data = mapped(file)
        if self._data.find(b"<!ENTITY", 0, first := find(self._data, _POINT, 0)) >= 0:
            raise LogError(f"{self.name} defines XML entities, which GPX has no use for.")
        if first == len(self._data):
            raise LogError(f"{self.name} has no track points. Routes and waypoints are not read.")
        self._paths, self._has_times, self._has_tracks, end = dict.fromkeys(("lat", "lon")), False, False, b""
        for block in blocks(self._data, first):
            self._paths |= dict.fromkeys(name.decode() for name in dict.fromkeys(_NUMBER.findall(end + block)))
            self._has_times |= b"time>" in end + block
            self._has_tracks |= bool(re.search(_TRACK, end + block))
            end = block[-200:]

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def fields(self, group: str) -> Mapping[str, str]:
        return {path: _UNITS.get(path, "") for path in self._paths}

    def datum(self, group: str, path: str) -> Datum | None:
        return Datum("sea level", "geoidheight" if "geoidheight" in self._paths else None) if path == "ele" else None

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        return batched(self._messages(), wanted)

    def _messages(self) -> Iterator[Message]:
        for count, (track, texts) in enumerate(self._points(), 1):
            try:
                yield Message("", _time(texts) if self._has_times else None, _values(texts), track)
            except (ValueError, KeyError, OverflowError):
                self.losses.add(f"point {count}", "its place or its time is missing or garbled", unit="point")

    def _points(self) -> Iterator[tuple[str | None, dict[str, str]]]:
        """After a fault, a new parser begins at the next point."""
        data, points, start, opening = self._data, _Points(), 0, b""
        while start < len(data):
            parser = points.parser()
            try:
                parser.Parse(opening)
                for block in blocks(data, start):
                    for first in range(0, len(block), _PIECE):
                        parser.Parse(block[first : first + _PIECE])
                        yield from points.taken(self._has_tracks)
                parser.Parse(b"", True)
                return
            except expat.ExpatError:
                yield from points.taken(self._has_tracks)
                fault = start + max(parser.ErrorByteIndex - len(opening), 0)
                start = find(data, _POINT + b"|" + _TRACK, fault + 1)
                self.losses.add_bytes(fault, start, is_cut=start == len(data))
                opening = b"<gpx>" if re.match(_TRACK, data[start : start + 40]) else b"<gpx><trk><trkseg>"
                points.resumes = len(opening) > 5


class _Points:
    """Gathers each track point's attributes and texts, by their names without any prefix."""

    def __init__(self) -> None:
        self._found: list[tuple[str, dict[str, str]]] = []
        self._point: dict[str, str] | None = None
        self._tracks, self._text, self._may_be_named, self.resumes = [""], "", False, False

    def parser(self) -> expat.XMLParserType:
        parser, self._point = expat.ParserCreate(), None
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add_text
        return parser

    def taken(self, has_tracks: bool) -> list[tuple[str | None, dict[str, str]]]:
        found, self._found = self._found, []
        return [(track if has_tracks else None, texts) for track, texts in found]

    def _add_text(self, text: str) -> None:
        self._text += text

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._text = ""
        if (name := tag.rpartition(":")[2]) == "trkpt":
            self._point, self._may_be_named = attributes, False
        elif name == "trk":
            self._tracks += [] if self.resumes else [str(len(self._tracks))]
            self._may_be_named, self.resumes = not self.resumes, False

    def _end(self, tag: str) -> None:
        name, text = tag.rpartition(":")[2], self._text.strip()
        if self._point is not None and name == "trkpt":
            self._found.append((self._tracks[-1], self._point))
            self._point = None
        elif self._point is not None:
            self._point.setdefault(name, text)
        elif name == "name" and self._may_be_named and text:
            self._tracks[-1] = f"{text} ({self._tracks[-1]})" if text in self._tracks[:-1] else text
            self._may_be_named = False
        self._text = ""


def _values(texts: Mapping[str, str]) -> dict[str, float]:
    values = {name: float(texts[name]) for name in ("lat", "lon")}
    for name in texts.keys() - {"time", "lat", "lon"}:
        with suppress(ValueError):
            values[name] = float(texts[name])
    if texts.get("fix") == "2d":
        values.pop("ele", None)
    return {} if texts.get("fix") == "none" else values


def _time(texts: Mapping[str, str]) -> int:
    moment = datetime.fromisoformat(texts["time"])
    if not 1700 < moment.year < 2200:
        raise ValueError
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 10**6) * 1000
