"""Several recordings as one: a folder, a zip archive of one, or a workbook. A file's name begins its groups."""

import csv
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.recordings.formats import is_bag_folder, left_out, open_recording, reader_for
from kalmanrt_logs.recordings.recording import Context, Datum, Mounts, Recording, Series, TimeRule, Void, Wanted

_SUFFIX = re.compile(r"\.\w+(\.gz|\.zstd)?$")
_COMPANIONS = re.compile(r"(?i)(^|/)(\.|__MACOSX)|\.(dbc|toml|ya?ml)$")
_NO_RECORDINGS = re.compile(r"(?i)\.(png|jpe?g|gif|bmp|tiff?|pgm|pcd|ply|mp4|avi|pdf|md|html?|py|m|onnx)$")
_DEPTH, _MOST_UNPACKED = 4, 200  # folders; and times an archive's size, if that is over a gigabyte


class Folder(Recording):
    title, takes_bare_names = "a folder of recordings", True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._root, self._files, self._opened = self._unpacked(), dict[str, Path](), dict[str, Recording]()
        self._places: dict[str, tuple[str, str]] = {}  # each group's file, and its name there
        unread = []
        for file in _files_in(self._root, _DEPTH):
            if _COMPANIONS.search(name := file.relative_to(self._root).as_posix()):
                continue
            if not _NO_RECORDINGS.search(name) and self._is_recording(file):
                stem = name if file.is_dir() else _SUFFIX.sub("", name)
                self._files[name if stem in self._files else stem] = file
            else:
                unread.append(name)
        if not self._files:
            raise LogError(f"{self.name} has no recording or table in it. {left_out(unread)}".rstrip())
        if unread:
            self.warn(left_out(unread))

    def _unpacked(self) -> Path:
        return self.path

    def _is_recording(self, file: Path) -> bool:
        try:
            return bool(reader_for(file) or open_recording(file, Context(lambda fact: None)))
        except LogError:
            return False

    def _member(self, stem: str) -> Recording:
        if stem not in self._opened:
            file, is_alone = self._files[stem], len(self._files) == 1 and self._root != self.path
            context = replace(
                self.context,
                rule=self._rule_in(stem),
                name=f"{self.name}/{self._shown(file)}",
                is_merged=not is_alone,
                track=self.context.track if is_alone else "none",
            )
            self._opened[stem] = open_recording(file, context)
        return self._opened[stem]

    def _shown(self, file: Path) -> str:
        return file.relative_to(self._root).as_posix()

    def _rule_in(self, stem: str) -> Callable[[str], TimeRule]:
        return lambda group: self.context.rule(self._group(stem, group))

    def _group(self, stem: str, inner: str) -> str:
        self._places[group := f"{stem}.{inner}" if inner else stem] = stem, inner
        return group

    @cached_property
    def _readable(self) -> list[str]:
        stems = []
        for stem in self._files:
            try:
                with reading(f"{self.name}/{stem}"):
                    self._member(stem).groups()
                stems.append(stem)
            except LogError as error:
                self.context.warn(f"{error} It is left out.")
        return stems

    def groups(self) -> Mapping[str, str]:
        return {
            self._group(s, inner): about for s in self._readable for inner, about in self._member(s).groups().items()
        }

    def groups_like(self, field: str) -> Mapping[str, str]:
        found: dict[str, str] = {}
        for stem in (stem for stem in self._files if field.startswith(f"{stem}.")):
            inners = self._member(stem).groups_like(field[len(stem) + 1 :])
            found |= {stem: ""} | {self._group(stem, inner): about for inner, about in inners.items()}
        return found

    def locate(self, field: str) -> tuple[str, str] | None:
        """A field that only one file has needs no file's name before it."""
        for stem in sorted(self._files, key=len, reverse=True):
            is_its = field.startswith((f"{stem}.", f"{stem}/"))
            if is_its and (place := self._member(stem).locate(field[len(stem) + 1 :])):
                return self._group(stem, place[0]), place[1]
        if any(field.startswith(f"{stem}.") for stem in self._files):
            return None
        places = [(self._group(s, at[0]), at[1]) for s in self._readable if (at := self._member(s).locate(field))]
        if len(places) > 1:
            listed = " or ".join(quoted(self.spelt(*place)) for place in places[:3])
            raise LogError(f"{self.name}: {quoted(field)} could be {listed}. Say which, in a map.")
        return next(iter(places), None)

    def _inner(self, group: str) -> tuple[Recording, str]:
        stem, inner = self._places[group]
        return self._member(stem), inner

    def member(self, group: str) -> Recording:
        member, inner = self._inner(group)
        return member.member(inner)

    def spelt(self, group: str, path: str) -> str:
        member, inner = self._inner(group)
        return f"{self._places[group][0]}.{member.spelt(inner, path)}"

    def fields(self, group: str) -> Mapping[str, str]:
        member, inner = self._inner(group)
        return member.fields(inner)

    def has(self, group: str, path: str) -> bool:
        member, inner = self._inner(group)
        return member.has(inner, path)

    def voids(self, group: str) -> Iterable[Void]:
        member, inner = self._inner(group)
        return member.voids(inner)

    def datum(self, group: str, path: str) -> Datum | None:
        member, inner = self._inner(group)
        return member.datum(inner, path)

    def picks_times(self, group: str) -> bool:
        member, inner = self._inner(group)
        return member.picks_times(inner)

    def mounts(self) -> Mounts:
        return {group: mount for stem in self._readable for group, mount in self._mounts_in(stem)}

    def _mounts_in(self, stem: str) -> Iterator[tuple[str, tuple[float, ...]]]:
        return ((self._group(stem, inner), mount) for inner, mount in self._member(stem).mounts().items())

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        for stem in dict.fromkeys(self._places[group][0] for group in wanted):
            own = {self._places[group][1]: paths for group, paths in wanted.items() if self._places[group][0] == stem}
            (member := self._member(stem)).losses.clear()
            with reading(member.name):
                for series in member.stored(own):
                    yield series._replace(group=self._group(stem, series.group))
            member.losses.tell()


class Archive(Folder):
    title = "a zip archive of recordings"

    def _unpacked(self) -> Path:
        if not zipfile.is_zipfile(self.path):
            raise LogError(f"{self.name} is a zip archive or a workbook that is cut off or damaged.")
        self._temporary = tempfile.TemporaryDirectory()
        root = Path(self._temporary.name)
        with zipfile.ZipFile(self.path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > max(_MOST_UNPACKED * self.path.stat().st_size, 1 << 30):
                raise LogError(
                    f"{self.name} would unpack to {size / 1e9:,.1f} GB. Unpack it yourself, if that is right."
                )
            for member in archive.infolist():
                if _NO_RECORDINGS.search(member.filename):  # it is only to be named
                    member.file_size = member.compress_size = member.CRC = member.compress_type = 0
                archive.extract(member, root)
        while len(inside := [own for own in root.iterdir() if not _COMPANIONS.search(own.name)]) == 1:
            if not inside[0].is_dir():
                break
            root = inside[0]
        return root

    def decoded(self) -> Recording:
        if not is_bag_folder(self._root):
            return self
        bag = open_recording(self._root, replace(self.context, name=self.name))
        bag.wrapping = self
        return bag


class Workbook(Folder):
    """Its sheets are read as text tables, and so may have titles and units above their numbers."""

    title = "a workbook"

    def _unpacked(self) -> Path:
        from openpyxl import load_workbook

        self._temporary = tempfile.TemporaryDirectory()
        with self.path.open("rb") as content:
            for sheet in load_workbook(content, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
                if not (width := max(map(len, sheet.iter_rows(max_row=1000, values_only=True)), default=0)):
                    continue
                name = re.sub(r"[/\\\0]|^\.", "_", sheet.title)
                with Path(self._temporary.name, f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
                    rows = sheet.iter_rows(max_col=width, values_only=True)
                    csv.writer(file).writerows([int(c) if type(c) is bool else c for c in row] for row in rows)
        return Path(self._temporary.name)

    def _shown(self, file: Path) -> str:
        return file.stem


def _files_in(folder: Path, depth: int) -> Iterator[Path]:
    """A bag's folder counts as one."""
    for path in sorted(folder.iterdir()):
        if path.is_file() or (path.is_dir() and is_bag_folder(path)):
            yield path
        elif path.is_dir() and depth > 1:
            yield from _files_in(path, depth - 1)
