"""NMEA 0183. A group is a sentence type, whoever the talker is."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import date
from functools import cached_property

import pynmea2

from kalmanrt_logs.recordings.recording import DAY, SECOND, Message, Recording, Series, Skips, Wanted, by_group
from kalmanrt_logs.text.source import Source

_SENTENCE = re.compile(r"\$(?!P)([A-Z]{2})([A-Z]{3}),[^$*\r\n]*(\*[0-9A-Fa-f]{2})?")
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(?:\.(\d*))?")
_NOT_NUMBERS = re.compile(r"timestamp|datestamp|lat|lon|.*(_dir|_units?|_sym|status|mode|mode_indicator|hdg_true)")
_STATUS = ("gps_qual", "num_sats")  # what an invalid fix still tells
_UNITS = {
    "latitude|longitude|true_course|true_track|mag_track|heading": "deg",
    "altitude|geo_sep|std_dev_.*": "m",
    "spd_over_grnd(_kts)?": "knots",
    "spd_over_grnd_kmph": "km/h",
}


def sentence_types() -> list[str]:
    return sorted(pynmea2.TalkerSentence.sentence_types)


def fields_of(group: str) -> dict[str, str]:
    """They have pynmea2's names. `latitude` and `longitude` are in signed degrees."""
    names = [field[1] for field in getattr(pynmea2.TalkerSentence.sentence_types.get(group), "fields", ())]
    names = ["latitude", "longitude"] * ("lat" in names) + [name for name in names if not _NOT_NUMBERS.fullmatch(name)]
    return {name: next((unit for form, unit in _UNITS.items() if re.fullmatch(form, name)), "") for name in names}


class Sentences:
    """Times count from the midnight before the first fix, and go on past the next. `epoch` is that midnight's."""

    def __init__(self, name: str, warn: Callable[[str], None]) -> None:
        self._skips = Skips(name, warn)
        self.epoch: int | None = None  # known from the first date on
        self._time: int | None = None
        self._has_checksums = False
        self._talkers: dict[str, tuple[int | None, str]] = {}  # who last gave each type, and when

    def messages(self, lines: Iterable[str]) -> Iterator[Message]:
        for number, line in enumerate(lines, 1):
            for match in _SENTENCE.finditer(line):
                try:
                    if not match[3] and (self._has_checksums or not line.endswith("\n")):
                        raise ValueError
                    message = self._message(match[1], match[2], pynmea2.parse(match[0]))
                    self._has_checksums |= bool(match[3])
                except pynmea2.SentenceTypeError:
                    continue
                except pynmea2.ChecksumError:
                    self._skips.add(f"line {number}", "the sentence has a wrong checksum")
                except ValueError:
                    self._skips.add(f"line {number}", "the sentence is cut off or garbled")
                else:
                    yield from [message] if message else ()

    def _message(self, talker: str, group: str, sentence: pynmea2.NMEASentence) -> Message | None:
        cells = {field[1]: cell.strip() for field, cell in zip(sentence.fields, sentence.data, strict=False)}
        modes = cells.get("mode_indicator") or cells.get("faa_mode") or "A"
        is_valid = cells.get("gps_qual") not in ("0", "") and cells.get("status") != "V" and set(modes) != {"N"}
        values = {name: _number(cell) for name, cell in cells.items() if is_valid or name in _STATUS}
        if is_valid and cells.get("lat") and cells.get("lon"):
            values["latitude"] = _degrees(cells["lat"], cells.get("lat_dir", ""), "NS", 90)
            values["longitude"] = _degrees(cells["lon"], cells.get("lon_dir", ""), "EW", 180)
        # Until its first fix, a receiver's clock may say anything.
        if cells.get("timestamp") and (self._time is not None or (is_valid and group != "ZDA")):
            self._set_time(cells, is_valid)
            last, self._talkers[group] = self._talkers.get(group), (self._time, talker)
            if last and last[0] == self._time and last[1] != talker:  # the same fix again, for another constellation
                self._talkers[group] = last
                return None
        return None if self._time is None else Message(group, self._time, values)

    def _set_time(self, cells: Mapping[str, str], is_valid: bool) -> None:
        if not (parts := _TIME.fullmatch(cells["timestamp"])):
            raise ValueError
        time = (3600 * int(parts[1]) + 60 * int(parts[2]) + int(parts[3])) * SECOND + int(f"{parts[4] or '':0<9.9}")
        days = 0 if self._time is None else round((self._time - time) / DAY)
        if is_valid and (midnight := _midnight(cells)) is not None:
            self.epoch = midnight - days * DAY if self.epoch is None else self.epoch
            # Some receivers change the date a moment after the time.
            days = days if time < 2 * SECOND else (midnight - self.epoch) // DAY
        self._time = days * DAY + time


def _midnight(cells: Mapping[str, str]) -> int | None:
    if stamp := cells.get("datestamp"):
        day = date(1980 + (int(stamp[4:]) - 80) % 100, int(stamp[2:4]), int(stamp[:2]))
    elif cells.get("year") and cells.get("day"):
        day = date(int(cells["year"]), int(cells.get("month", "")), int(cells["day"]))
    else:
        return None
    if not 1980 <= day.year < 2200:
        raise ValueError
    return (day - date(1970, 1, 1)).days * DAY


def _number(cell: str) -> float:
    return float(cell) if re.fullmatch(r"[+-]?(\d{1,20}\.?\d*|\.\d+)", cell) else math.nan


def _degrees(cell: str, side: str, sides: str, most: int) -> float:
    whole, minutes = divmod(_number(cell), 100)
    if side not in tuple(sides) or not (minutes <= 60 and 0 <= whole + minutes / 60 <= most):
        raise ValueError
    return (whole + minutes / 60) * (1 if side == sides[0] else -1)


class Nmea(Recording):
    title = "an NMEA log"

    @cached_property
    def _groups(self) -> dict[str, str]:
        types = {
            match[2] for line in Source(self.path, lambda fact: None).lines() for match in _SENTENCE.finditer(line)
        }
        return {group: group for group in sorted(types) if fields_of(group)}

    def groups(self) -> Mapping[str, str]:
        return self._groups

    def fields(self, group: str) -> Mapping[str, str]:
        return fields_of(group)

    def read(self, wanted: Wanted) -> dict[str, Series]:
        sentences = Sentences(self.name, self.context.warn)
        found = by_group(sentences.messages(Source(self.path, self.context.warn).lines()), wanted)
        for times in (series.times for series in found.values() if series.times is not None):
            times += sentences.epoch or 0
        return found
