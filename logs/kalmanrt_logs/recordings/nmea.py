"""NMEA 0183. A group is a sentence type, or TYPE@TALKER. The talkers of one satellite receiver count as one."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import date
from functools import cached_property
from itertools import islice

import numpy as np
import pynmea2

from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.recording import DAY, SECOND, Datum, Message, Recording, Series, Wanted, batched
from kalmanrt_logs.recordings.senders import Senders, kind_of_group
from kalmanrt_logs.text.source import Source

_SENTENCE = re.compile(r"\$(?!P)([A-Z]{2})([A-Z]{3}),[^$*\r\n\0]*(\*[0-9A-Fa-f]{2})?")
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(?:\.(\d*))?")
_NOT_NUMBERS = re.compile(r"timestamp|datestamp|lat|lon|.*(_dir|_units?|_sym|status|mode|mode_indicator|hdg_true)")
_STATUS = ("gps_qual", "num_sats", "mode_fix_type")  # what an invalid fix still tells
_NO_FIX = ("", "0", "6", "7", "8")  # GGA's qualities: none, estimated, typed in, simulated
_NO_MODE = set("NEMS")  # the same in the other sentences
_OWN_STATUS = {  # the fields that a status of V makes void, where that is not all of them
    "data_validity_water_spd": ("lon_water_spd", "trans_water_spd"),
    "data_validity_grnd_spd": ("lon_grnd_spd", "trans_grnd_spd"),
    "rsa_starboard_status": ("rsa_starboard",),
    "rsa_port_status": ("rsa_port",),
}
_RECEIVER = re.compile("G[ABILNPQ]|BD|QZ")
DATUMS = {"altitude": Datum("sea level", "geo_sep")}
_LEARNT_FROM = 2000  # lines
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
    names = [
        field[1] for field in getattr(pynmea2.TalkerSentence.sentence_types.get(kind_of_group(group)), "fields", ())
    ]
    names = ["latitude", "longitude"] * ("lat" in names) + [name for name in names if not _NOT_NUMBERS.fullmatch(name)]
    return {name: next((unit for form, unit in _UNITS.items() if re.fullmatch(form, name)), "") for name in names}


class Sentences:
    """Times count from the midnight before the first fix, and go on past the next. `epoch` is that midnight's.

    A sentence with no time of its own has that of the one before it, unless its type `leads` the receiver's cycle.
    """

    def __init__(self, losses: Losses, warn: Callable[[str], None], leads: Mapping[str, bool] | None = None) -> None:
        self._losses, self._warn, self.leads = losses, warn, dict(leads or {})
        self.epoch: int | None = None  # known from the first date on
        self._time: int | None = None
        self._has_checksums, self._has_fix, self._has_cycled = False, True, False
        self._talkers: dict[str, tuple[int | None, str]] = {}  # who last gave each type, and when
        self._motions: list[tuple[str, int | None, tuple[float, float]]] = []  # the last three of RMC and VTG

    def messages(self, lines: Iterable[str], groups: Collection[str]) -> Iterator[Message]:
        senders, waiting = Senders(groups, self._warn), dict[tuple[str, str], tuple[dict[str, float], bool]]()
        for talker, kind, cells, values, is_timed in self._sentences(lines):
            ready = {(talker, kind): (values, kind in ("VTG", "GST") and not cells.get("faa_mode"))}
            if is_timed:
                ready, waiting, self._has_cycled = waiting | ready, {}, True
            elif self.leads.setdefault(kind, not self._has_cycled):
                waiting |= ready
                continue
            for (who, what), (own, follows_fix) in ready.items() if self._time is not None else ():
                for group in senders.groups_of(what, ("GP", "GN") if _RECEIVER.fullmatch(who) else (who,)):
                    yield Message(group, self._time, {} if follows_fix and not self._has_fix else own)

    def _sentences(self, lines: Iterable[str]) -> Iterator[tuple[str, str, dict[str, str], dict[str, float], bool]]:
        for number, line in enumerate(lines, 1):
            is_cut = not line.endswith("\n") and line.lstrip().startswith(("$", "NMEA")) and line.count("$") < 2
            if not (matches := list(_SENTENCE.finditer(line))) and is_cut and "*" not in line:
                self._losses.add(f"line {number}", "the sentence is cut off or garbled", unit="sentence")
            for match in matches:
                try:
                    if not match[3] and (self._has_checksums or not line.endswith("\n")):
                        raise ValueError
                    sentence = pynmea2.parse(match[0])
                    cells = {own[1]: cell.strip() for own, cell in zip(sentence.fields, sentence.data, strict=False)}
                    values = self._values(match[1], match[2], cells)
                    self._has_checksums |= bool(match[3])
                except pynmea2.SentenceTypeError:
                    continue
                except pynmea2.ChecksumError:
                    self._losses.add(f"line {number}", "the sentence has a wrong checksum", unit="sentence")
                except ValueError:
                    self._losses.add(f"line {number}", "the sentence is cut off or garbled", unit="sentence")
                else:
                    if values is not None:
                        yield match[1], match[2], cells, values, "timestamp" in cells

    def _values(self, talker: str, kind: str, cells: Mapping[str, str]) -> dict[str, float] | None:
        """None for the same fix again, for another constellation."""
        modes = cells.get("mode_indicator") or cells.get("faa_mode") or "A"
        is_valid = (
            cells.get("gps_qual") not in _NO_FIX and cells.get("mode_fix_type") != "1" and not {*modes} <= _NO_MODE
        )
        is_valid &= "V" not in (cells.get("status"), cells.get("data_status"))
        values = {name: _number(cell) for name, cell in cells.items() if is_valid or name in _STATUS}
        for status in _OWN_STATUS.keys() & cells.keys():
            values |= dict.fromkeys(_OWN_STATUS[status], math.nan) if cells[status] == "V" else {}
        if is_valid and cells.get("lat") and cells.get("lon"):
            values["latitude"] = _degrees(cells["lat"], cells.get("lat_dir", ""), "NS", 90)
            values["longitude"] = _degrees(cells["lon"], cells.get("lon_dir", ""), "EW", 180)
        if is_valid and kind == "GGA":
            values |= {
                name: values[name] * 0.3048 for name in ("altitude", "geo_sep") if cells.get(f"{name}_units") == "F"
            }
        # Until its first fix, a receiver's clock may say anything.
        if cells.get("timestamp") and (self._time is not None or (is_valid and kind != "ZDA")):
            self._set_time(cells, is_valid)
            if _RECEIVER.fullmatch(talker):
                last, self._talkers[kind] = self._talkers.get(kind), (self._time, talker)
                if last and last[0] == self._time and last[1] != talker:
                    self._talkers[kind] = last
                    return None
                self._has_fix = is_valid if "lat" in cells else self._has_fix
        if is_valid and kind in ("RMC", "VTG"):
            self._place_vtg(kind, values)
        return values

    def _place_vtg(self, kind: str, values: Mapping[str, float]) -> None:
        """RMC has the same speed and course as its own epoch's VTG, which settles where the cycle begins."""
        names = ("spd_over_grnd", "true_course") if kind == "RMC" else ("spd_over_grnd_kts", "true_track")
        speed, course = (values.get(name, math.nan) for name in names)
        self._motions = [*self._motions[-2:], (kind, self._time, (speed, course if course == course else 0.0))]
        if [own[0] for own in self._motions] == ["RMC", "VTG", "RMC"]:
            (_, time, before), (_, then, own), (_, _, after) = self._motions
            if (own == before) != (own == after):
                self.leads["VTG"] = own == after and then == time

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
    title, has_senders = "an NMEA log", True

    def _lines(self) -> Iterator[str]:
        return Source(self.path, Losses(self.name)).lines()

    @cached_property
    def _groups(self) -> dict[str, str]:
        types = {match[2] for line in self._lines() for match in _SENTENCE.finditer(line)}
        return {group: group for group in sorted(types) if fields_of(group)}

    def groups(self) -> Mapping[str, str]:
        return self._groups

    def fields(self, group: str) -> Mapping[str, str]:
        return fields_of(group)

    def datum(self, group: str, path: str) -> Datum | None:
        return DATUMS.get(path)

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        """A first look learns the order of the cycle, and the date."""
        first, lines = Sentences(Losses(self.name), self.warn), self._lines()
        while some := list(islice(lines, _LEARNT_FROM)):
            list(first.messages(some, ()))
            if first.epoch is not None or not self._groups.keys() & {"RMC", "ZDA"}:
                break
        messages = Sentences(self.losses, self.warn, first.leads).messages(
            Source(self.path, self.losses).lines(), wanted
        )
        for series in batched(messages, wanted):
            yield series._replace(times=np.add(series.times, first.epoch or 0))  # type: ignore[arg-type]
