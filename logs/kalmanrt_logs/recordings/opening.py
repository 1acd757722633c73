"""Telling a recording's format by its content."""

import re
from importlib import import_module
from itertools import islice
from pathlib import Path

from kalmanrt.errors import LogError
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.recordings.recording import Context, Recording
from kalmanrt_logs.text.source import Source

# Each format's module and class, and how its files begin.
_BINARY = {
    "ros.Bag": rb"#ROSBAG V|\x89MCAP|SQLite format 3\0",
    "ulog.ULogFile": rb"ULog\x01\x125",
    "dataflash.DataFlash": rb"\xa3\x95\x80",
    "mdf.MdfFile": rb"MDF {5}\d|UnFinMF ",
    "can_log.CanLog": rb"LOGG\x90\0",
}
_TEXT = {
    "dataflash.DataFlashText": r"\AFMT, ?128,",
    "gpx.Gpx": r"(?s)\A\s*<.*<(\w+:)?gpx[\s>]|\A\s*<gpx[\s>]",
    "rtklib.Positions": r"(?m)^%\s+(GPST|UTC|JST)[\s,].*(latitude|x-ecef|e-baseline)\(",
    "can_log.CanLog": r"\A\s*(\(\d+\.\d+\) +\S+ +[0-9A-Fa-f]+#|date .*\s+base (hex|dec)|;\$FILEVERSION|;#{20}"
    r"|timestamp,arbitration_id,extended,)",
    "nmea.Nmea": r"(?m)\$[A-Z]{2}(GGA|RMC|GLL|GNS|GSV|GSA|ZDA|VTG),[^$\n]*(\*[0-9A-Fa-f]{2}|,.*,.*$)",
}
_OPENING_LINES = 200


def reader_for(path: Path) -> str | None:
    """None for a table, and for what cannot be read twice, such as a pipe."""
    if path.is_dir():
        has_bag = any(any(path.glob(pattern)) for pattern in ("*.mcap", "*.db3", "*.mcap.zstd", "*.db3.zstd"))
        return "ros.Bag" if has_bag else "tables.Folder"
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            head = file.read(32)
        if found := next((reader for reader, start in _BINARY.items() if re.match(start, head)), None):
            return found
        lines = Source(path, lambda fact: None).lines()
        text = "".join(line[:2000] for line in islice(lines, _OPENING_LINES))
    except (OSError, LogError):  # the reader of tables will say why. But a GPX file may be one very long line
        return "gpx.Gpx" if _is_gpx(path) else None
    return next((reader for reader, pattern in _TEXT.items() if re.search(pattern, text)), None)


def _is_gpx(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.search(_TEXT["gpx.Gpx"], file.read(4096).decode("utf-8-sig", "replace")))
    except OSError:
        return False


def open_recording(path: Path, context: Context) -> Recording:
    module, _, name = (reader_for(path) or "tables.TableFile").partition(".")
    with reading(str(path)):
        recording: Recording = getattr(import_module(f"{__package__}.{module}"), name)(path, context)
        return recording.decoded()
