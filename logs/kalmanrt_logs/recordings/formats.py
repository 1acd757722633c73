"""Telling a recording's format by its content."""

import re
import zipfile
from collections.abc import Sequence
from importlib import import_module
from itertools import islice
from pathlib import Path

from kalmanrt.errors import LogError
from kalmanrt.file_kind import FileKind, file_kind
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.recording import Context, Recording
from kalmanrt_logs.text.source import Source

# Each format's module and class, and how its files begin.
_BINARY = {
    "ros.Bag": rb"#ROSBAG V|\x89MCAP|SQLite format 3\0",
    "ulog.ULogFile": rb"ULog\x01\x125",
    "dataflash.DataFlash": rb"\xa3\x95\x80",
    "mdf.MdfFile": rb"MDF {5}\d|UnFinMF ",
    "can_log.CanLog": rb"LOGG\x90\0",
    "arrays.Arrays": rb"MATLAB [57]\.\d MAT-file",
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
BAG_FILE = re.compile(r"\.(mcap|db3)(\.zstd|-wal|-shm|-journal)?$")
_BESIDE_A_BAG = re.compile(r"(?i)^\.|\.(ya?ml|toml|md)$")


def reader_for(path: Path) -> str | None:
    """None for a table, and for what cannot be read twice, such as a pipe."""
    if path.is_dir():
        return "ros.Bag" if is_bag_folder(path) else "folder.Folder"
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            head = file.read(32)
        if found := next((reader for reader, start in _BINARY.items() if re.match(start, head)), None):
            return found
        if file_kind(path) is FileKind.ZIP:
            return _reader_for_zip(path)
        lines = Source(path, Losses("")).lines()
        text = "".join(line[:2000] for line in islice(lines, _OPENING_LINES))
    except (OSError, LogError, zipfile.BadZipFile):  # the reader of tables will say why
        text = ""
    found = next((reader for reader, pattern in _TEXT.items() if re.search(pattern, text)), None)
    return found or ("gpx.Gpx" if _is_gpx(path) else None)  # which may be one very long line


def is_bag_folder(path: Path) -> bool:
    """One that has lost its metadata is known by holding nothing else."""
    has_files = any(BAG_FILE.search(file.name) for file in path.iterdir())
    return has_files and ((path / "metadata.yaml").is_file() or not beside_bag(path))


def beside_bag(folder: Path) -> list[str]:
    return sorted(f.name for f in folder.iterdir() if not (BAG_FILE.search(f.name) or _BESIDE_A_BAG.search(f.name)))


def left_out(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5:,} more" * (len(names) > 5)
    return f"Left out, as no recording or table of numbers: {', '.join(names[:5])}{more}." * bool(names)


def _reader_for_zip(path: Path) -> str:
    if not zipfile.is_zipfile(path):
        return "folder.Archive"  # which says that it is damaged
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "folder.Workbook"
    return "arrays.Arrays" if all(name.endswith(".npy") for name in names) else "folder.Archive"


def _is_gpx(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.search(_TEXT["gpx.Gpx"], file.read(4096).decode("utf-8-sig", "replace")))
    except OSError:
        return False


def open_recording(path: Path, context: Context) -> Recording:
    module, _, name = (reader_for(path) or "tables.TableFile").partition(".")
    with reading(context.name or str(path)):
        recording: Recording = getattr(import_module(f"{__package__}.{module}"), name)(path, context)
        return recording.decoded()
