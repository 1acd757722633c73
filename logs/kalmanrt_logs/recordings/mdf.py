"""ASAM MDF 3 and 4. A field is a channel, and a name that several groups have is NAME@GROUP, counted from 0."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.recordings.recording import SECOND, Context, Recording, Series, Wanted

logging.getLogger("asammdf").disabled = True  # it prints a traceback beside each error that it raises


class MdfFile(Recording):
    title, is_bare, takes_bare_names = "an MDF file", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._file: Any = MDF(path.open("rb"))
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

    def read(self, wanted: Wanted) -> dict[str, Series]:
        found = {}
        for group, paths in wanted.items():
            indices = [(None, *self._indices[group][path]) for path in paths]
            values, signals = {}, self._file.select(indices, ignore_value2text_conversions=True) if indices else []
            for path, signal in zip(paths, signals, strict=True):
                if signal.samples.ndim > 1 or signal.samples.dtype.kind not in "biuf":
                    advice = " For its CAN frames, name a DBC file in the map." * path.startswith("CAN_")
                    raise LogError(f"{self.name}: the channel {quoted(path)} does not hold single numbers.{advice}")
                is_invalid = False if signal.invalidation_bits is None else signal.invalidation_bits
                values[path] = np.where(is_invalid, np.nan, signal.samples.astype(np.float64))
            seconds = np.asarray(self._file.get_master(int(group.split()[1])), np.float64)
            found[group] = Series(np.round(seconds * SECOND).astype(np.int64), values)
        return found

    def utc_offset(self) -> int | None:
        return int(round(self._file.header.start_time.timestamp() * 10**6) * 1000)
