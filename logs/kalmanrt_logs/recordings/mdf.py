"""ASAM MDF 3 and 4. A field is a channel, and a name that several groups have is NAME@GROUP, counted from 0."""

import gc
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from asammdf import MDF

from kalmanrt.errors import LogError, quoted
from kalmanrt.units import SECONDS
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.codes import is_no_value
from kalmanrt_logs.recordings.mdf_mending import mended
from kalmanrt_logs.recordings.recording import SECOND, Context, Recording, Series, Values, Wanted

logging.getLogger("asammdf").disabled = True  # it prints a traceback beside each error that it raises
_RECORDS_AT_ONCE = 1 << 17
_ALL_INVALID, _HAS_LIMITS = 1, 1 << 4  # flags of a channel in MDF 4


def _opened(path: Path, losses: Losses, folder: str) -> Any:
    """An object of asammdf's that failed to open prints a traceback as it is collected."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda failure: None
    try:
        try:
            file: Any = (sound := mended(path, losses, folder)).open("rb" if sound == path else "rb+")
            return MDF(file)
        except Exception as error:
            cause = " ".join(str(error).split())[:100]
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise LogError(
        f"{losses.name} is cut off or damaged where it describes its channels, which is mostly at its end. "
        f"Without that, none of its data can be read ({cause})."
    )


class MdfFile(Recording):
    title, is_bare, takes_bare_names = "an MDF file", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._mending, self._temporary = Losses(self.name), TemporaryDirectory(ignore_cleanup_errors=True)
        self._file = _opened(path, self._mending, self._temporary.name)
        self._indices: dict[str, dict[str, tuple[int, int]]] = {}
        groups: list[Any] = list(self._file.groups)
        for number, group in enumerate(groups):
            master = self._file.masters_db.get(number)
            if master is None or getattr(group.channels[master], "sync_type", 1) > 1:  # an angle, or a distance
                continue
            self._indices[f"group {number}"] = {
                channel.name + f"@{number}" * (len(self._file.channels_db[channel.name]) > 1): (number, index)
                for index, channel in enumerate(group.channels)
                if index != master
            }

    def decoded(self) -> Recording:
        """With a DBC file, the frames of a bus log are read as any other CAN log's."""
        if not (self.context.dbc and "CAN_DataFrame" in self._file.channels_db):
            return self
        from kalmanrt_logs.recordings.can_log import CanLog

        return CanLog(self.path, self.context)

    def groups(self) -> Mapping[str, str]:
        return dict.fromkeys(self._indices, "")

    def fields(self, group: str) -> Mapping[str, str]:
        return {path: self._file.get_channel_unit(None, *index) or "" for path, index in self._indices[group].items()}

    def has(self, group: str, path: str) -> bool:
        return path in self._indices[group]

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        self.losses.begin_with(self._mending)
        for group, paths in wanted.items():
            count = self._file.groups[int(group.split()[1])].channel_group.cycles_nr
            for first in range(0, count, _RECORDS_AT_ONCE):
                yield from self._records(group, paths, first, min(first + _RECORDS_AT_ONCE, count), count)

    def _records(self, group: str, paths: Sequence[str], first: int, end: int, count: int) -> Iterator[Series]:
        """A hole shows as times of zero, and may reach into the record on either side. So those are read too."""
        number, low, high = int(group.split()[1]), max(first - 1, 0), min(end + 1, count)
        indices = [(None, *self._indices[group][path]) for path in paths]
        master = (None, number, self._file.masters_db[number])
        try:
            *signals, clock = self._file.select([*indices, master], low, raw=True, record_count=high - low)
            seconds = np.asarray(clock.timestamps, np.float64)
        except Exception:  # a compressed block that is damaged fails in any number of ways
            self.losses.add(f"{group}, record {first:,}", "its data is damaged", amount=end - first, unit="record")
            return
        rows = low + np.arange(len(seconds))
        is_hole = ~(np.abs(seconds) < 9e9) | (
            (seconds == 0) & (np.append(seconds[0] if low else -1, seconds[:-1]) >= 0)
        )
        is_lost = np.convolve(is_hole, [1, 1, 1])[1:-1] > 0
        is_kept = (rows >= first) & (rows < end) & ~is_lost
        if lost := end - first - int(is_kept.sum()):
            where = f"{group}, record {rows[is_lost.argmax()] if is_lost.any() else low + len(rows):,}"
            self.losses.add(where, "the file is damaged or cut off", amount=lost, unit="record")
        size = SECOND * SECONDS.get(self._file.get_channel_unit(*master), 1)
        values = {
            path: self._physical(group, path, signal)[is_kept] for path, signal in zip(paths, signals, strict=True)
        }
        yield Series(group, np.round(seconds[is_kept] * size).astype(np.int64), values)

    def _physical(self, group: str, path: str, signal: Any) -> Values:
        if signal.samples.ndim > 1 or signal.samples.dtype.kind not in "biuf":
            advice = " For its CAN frames, name a DBC file in the map." * path.startswith("CAN_")
            raise LogError(f"{self.name}: the channel {quoted(path)} does not hold single numbers.{advice}")
        number, index = self._indices[group][path]
        channel, raw = self._file.groups[number].channels[index], signal.samples
        if not (conversion := signal.conversion) or not getattr(conversion, "referenced_blocks", None):
            values = np.asarray(conversion.convert(raw) if conversion else raw, np.float64)
        else:
            codes, rows = np.unique(raw, return_inverse=True)
            values = _of_codes(conversion, codes, channel)[rows]
        is_void = np.zeros(len(raw), np.bool_) if signal.invalidation_bits is None else signal.invalidation_bits
        flags = getattr(channel, "flags", 0)
        if flags & _HAS_LIMITS and channel.lower_limit < channel.upper_limit:
            is_void = is_void | (values < channel.lower_limit) | (values > channel.upper_limit)
        return np.where(np.asarray(is_void) | bool(flags & _ALL_INVALID), np.nan, values)

    def utc_offset(self) -> int | None:
        return int(round(self._file.header.start_time.timestamp() * 10**6) * 1000)


def _of_codes(conversion: Any, codes: Any, channel: Any) -> Values:
    """Of a conversion to text. Where other values are scaled, a text is none; in a list of states, it is its code."""
    is_scaled = any(block and not isinstance(block, bytes) for block in conversion.referenced_blocks.values())
    top = 2.0 ** (channel.bit_count - (codes.dtype.kind == "i")) - 1 if channel.bit_count > 1 else np.inf
    values = []
    for code, meaning in zip(codes.tolist(), conversion.convert(codes, as_object=True), strict=True):
        if isinstance(meaning, bytes):
            is_void = is_scaled or is_no_value(meaning.decode(errors="replace"), bool(channel.unit), top - code)
            meaning = np.nan if is_void else code
        values.append(meaning)
    return np.array(values, np.float64)
