"""A bag's files, as one."""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from kalmanrt.errors import LogError
from kalmanrt_logs.binary import decompressed, mapped, unpacked
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.ros_storage.mcap_file import McapFile
from kalmanrt_logs.recordings.ros_storage.ros1_file import Ros1File
from kalmanrt_logs.recordings.ros_storage.sqlite_file import SqliteFile
from kalmanrt_logs.recordings.ros_storage.storage import Raw, Storage

_ZSTD = b"\x28\xb5\x2f\xfd"
_FILE = r"[^\s/'\"]+\.(?:mcap|db3)(?:\.zstd)?"


class Storages:
    def __init__(self, path: Path, name: str) -> None:
        files = (
            sorted(file for file in path.iterdir() if re.search(f"{_FILE}$", file.name)) if path.is_dir() else [path]
        )
        files = [file for file in files if not (file.suffix == ".zstd" and file.with_suffix("") in files)]
        listed = (path / "metadata.yaml").read_text(errors="replace") if (path / "metadata.yaml").is_file() else ""
        names = {*re.findall(rf"(?m){_FILE}(?=['\"]?$)", listed)}
        # With a renamed bag, none of the names fits.
        has_all = len({name.removesuffix(".zstd") for name in names}) <= len(files)
        self._faults = {} if has_all else dict.fromkeys(sorted(names - {f.name for f in files}), "the file is missing")
        self._unpacked: list[Any] = []
        self._storages = [storage for file in files if (storage := self._opened(file, len(files) > 1))]
        self.topics = {name: topic for storage in self._storages for name, topic in storage.topics.items()}
        if not self.topics:
            raise LogError(f"{name} has no topics that can be read. It is empty, or cut off or damaged near its start.")

    def _opened(self, path: Path, has_others: bool) -> Storage | None:
        try:
            if (data := mapped(path))[:4] == _ZSTD:  # any cut shows in what it holds
                self._unpacked.append(unpacked(data, "zstd", Losses(path.name)))
                data = mapped(path := Path(self._unpacked[-1].name))
            if data[:5] == b"#ROSB":
                return Ros1File(data)
            return McapFile(data) if data[:5] == b"\x89MCAP" else SqliteFile(path)
        except Exception:
            if not has_others:
                raise
            self._faults[path.name] = "the file is cut off or damaged near its start"
            return None

    def messages(
        self, names: Collection[str], losses: Losses, report: Callable[[float], None] = lambda share: None
    ) -> Iterator[Raw]:
        for file, fault in self._faults.items():
            losses.add(file, fault, unit="file")
        for index, storage in enumerate(self._storages):
            for count, raw in enumerate(storage.messages(names, losses)):
                yield (*raw[:2], decompressed("zstd", raw[2])[0]) if raw[2][:4] == _ZSTD else raw
                if not count & 2047:
                    report((index + storage.share_read) / len(self._storages))
