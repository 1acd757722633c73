"""Logs of CAN frames: candump, ASC, BLF, TRC, MDF and python-can's CSV."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import can

from kalmanrt_logs.binary import before_hole, decompressed, find, mapped, sound_records
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.can_text import text_frames
from kalmanrt_logs.recordings.dbc import Decoder
from kalmanrt_logs.recordings.recording import Context, Recording, Series, Wanted, batched
from kalmanrt_logs.recordings.senders import kind_of_group
from kalmanrt_logs.text.source import Source

_AHEAD = 20_000  # frames: some seconds of a busy bus
_OBJECT = struct.Struct("<4s4xLL")  # of a BLF file: its mark, size and type
_CONTAINER, _CONTAINER_HEADER = 10, 32


class CanLog(Recording):
    title, takes_bare_names, has_senders = "a CAN log", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._decoder = Decoder(context.dbc, self.name, context.warn)

    def groups(self) -> Mapping[str, str]:
        return dict.fromkeys(self._decoder.fields, "")

    def fields(self, group: str) -> Mapping[str, str]:
        return self._decoder.fields[kind_of_group(group)]

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        with self.path.open("rb") as file:
            binary = {b"LOGG": _blf_frames, b"MDF ": _mdf_frames, b"UnFi": _mdf_frames}.get(file.read(4))
        frames = binary(self.path, self.losses) if binary else text_frames(Source(self.path, self.losses))
        return batched(self._decoder.messages(frames, wanted, self.losses, _AHEAD), wanted)


def _blf_frames(path: Path, losses: Losses) -> Iterator[can.Message]:
    """python-can stops at the first fault, so it is given the sound part of each container."""
    data = mapped(path)
    with path.open("rb") as file:
        reader: Any = can.BLFReader(file)

    def size_at(at: int) -> int:
        mark, size, _ = _OBJECT.unpack(data[at : at + _OBJECT.size].ljust(_OBJECT.size))
        return int(min(size + size % 4, max(size, len(data) - at))) if mark == b"LOBJ" and size >= _OBJECT.size else 0

    def resume(at: int) -> int:
        return find(data, rb"LOBJ.{8}\x0a\0\0\0", at)

    expected = start = int.from_bytes(data[4:8], "little")
    is_whole = True
    for first, end, is_whole in sound_records(data, start, len(data), size_at, resume, losses):
        if _OBJECT.unpack_from(data, first)[2] != _CONTAINER:
            continue
        content = data[first + _CONTAINER_HEADER : min(end, first + _OBJECT.unpack_from(data, first)[1])]
        if data[first + 16 : first + 18] == b"\0\0":
            kept = before_hole(content) if is_whole else before_hole(content).rstrip(b"\0")
            content, is_sound = kept, len(kept) == len(content)
        else:
            content, is_sound = decompressed("zlib", content)
        if first != expected:  # an object may lie across two containers
            reader._tail, content = b"", content[find(content, b"LOBJ", 0) :]
        try:
            for frame in reader._parse_container(content):
                frame.channel += 1  # as the file and its tools count
                yield frame
        except can.io.blf.BLFParseError:
            is_sound = False
        if is_whole and not is_sound:
            losses.add_bytes(first, end)
        expected = end if is_sound else -1
    if is_whole and expected == len(data) < reader.file_size:
        losses.add_bytes(len(data), reader.file_size, is_cut=True)


def _mdf_frames(path: Path, losses: Losses) -> Iterator[can.Message]:
    """A record of zeros is a hole, which may reach into the records on either side."""
    from kalmanrt_logs.recordings.mdf_mending import mended  # asammdf is slow to load

    last, is_after_hole = None, False
    # Given an open file, python-can would copy that into memory.
    with TemporaryDirectory() as folder, can.MF4Reader(mended(path, losses, folder)) as frames:
        for frame in frames:
            if not (frame.arbitration_id or frame.data or frame.is_error_frame):
                losses.add(f"after {last.timestamp:.3f} s" if last else "there", "a record holds only zeros")
                last, is_after_hole = None, True
            elif is_after_hole:
                is_after_hole = False
            else:
                yield from [last] if last else ()
                last = frame
    yield from [last] if last else ()
