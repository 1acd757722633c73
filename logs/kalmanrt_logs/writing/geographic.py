"""Estimated tracks as GPX and GeoJSON, which mapping programs open."""

import json
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TextIO
from xml.sax.saxutils import escape

import numpy as np

from kalmanrt.errors import KalmanrtError
from kalmanrt.fleet import Estimates
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.recordings.recording import Values
from kalmanrt_logs.writing.columns import EstimateColumns

_UNIX = (3e8, 5e9)  # times in this range are taken for dates, and others for a clock that began at boot


class Track(NamedTuple):
    name: str
    points: Values  # rows × (time, latitude, longitude, height), in the order of their times


class TrackFile:
    """Keeps each track's points until the log ends."""

    def __init__(self, log: Log, columns: EstimateColumns, target: str, suffix: str) -> None:
        if "latitude" not in columns.geodetic_names:
            raise KalmanrtError(f'{target} needs a map that has [estimates] north = "STATE", east = "STATE".')
        self._log, self._columns, self._write = log, columns, _FORMATS[suffix]
        self._points: defaultdict[int, array[float]] = defaultdict(lambda: array("d"))

    def write(self, block: Block, estimates: Estimates) -> None:
        found = self._columns.geodetic(estimates)
        table = np.column_stack([block.times, *found.values(), *[np.nan * block.times] * (len(found) < 3)])
        for rows in block.rows_by_track():
            self._points[int(block.tracks[rows[0]])].frombytes(table[rows][~np.isnan(table[rows, 1])].tobytes())

    def save(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            self._write(file, self._tracks())

    def _tracks(self) -> Iterator[Track]:
        for number, numbers in self._points.items():
            if len(points := np.array(numbers).reshape(-1, 4)):
                order = slice(None) if np.isnan(points[:, 0]).any() else np.argsort(points[:, 0], kind="stable")
                yield Track(self._log.track_names[number] or "estimates", points[order])


def _write_gpx(file: TextIO, tracks: Iterable[Track]) -> None:
    file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    file.write('<gpx version="1.1" creator="kalmanrt" xmlns="http://www.topografix.com/GPX/1/1">\n')
    for name, points in tracks:
        text = re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", name)  # XML has no way to spell these
        file.write(f"<trk><name>{escape(text)}</name><trkseg>\n")
        for time, latitude, longitude, height in map(np.ndarray.tolist, points):
            inner = f"<ele>{height:.4f}</ele>" * (height == height)
            if _UNIX[0] < time < _UNIX[1]:
                inner += f"<time>{np.datetime64(round(time * 1e6), 'us')}Z</time>"
            file.write(f'<trkpt lat="{latitude:.10f}" lon="{longitude:.10f}">{inner}</trkpt>\n')
        file.write("</trkseg></trk>\n")
    file.write("</gpx>\n")


def _write_geojson(file: TextIO, tracks: Iterable[Track]) -> None:
    features = []
    for name, points in tracks:
        indices = points[:, [2, 1] if np.isnan(points[:, 3]).any() else [2, 1, 3]].round(10).tolist()
        shape = (
            {"type": "LineString", "coordinates": indices}
            if indices[1:]
            else {"type": "Point", "coordinates": indices[0]}
        )
        times = {} if np.isnan(points[:, 0]).any() else {"times": points[:, 0].tolist()}
        features.append({"type": "Feature", "properties": {"track": name, **times}, "geometry": shape})
    json.dump({"type": "FeatureCollection", "features": features}, file, separators=(",", ":"))
    file.write("\n")


_FORMATS: dict[str, Callable[[TextIO, Iterable[Track]], None]] = {".gpx": _write_gpx, ".geojson": _write_geojson}
