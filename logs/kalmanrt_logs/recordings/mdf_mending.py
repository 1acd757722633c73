"""MDF 4 as a logger leaves it: unfinished, cut off, or with a hole among the interleaved records of several groups.

asammdf refuses the first two, and makes up records for the third. So it is given a copy with only the sound records.
"""

import heapq
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from asammdf.blocks.v4_blocks import DataZippedBlock

from kalmanrt_logs.binary import HOLE, Bytes, blocks, find, mapped, sound_records
from kalmanrt_logs.losses import Losses

_HEAD = struct.Struct("<4s4xQQ")  # of a block: its kind, its length, and the count of its links
_GROUP = struct.Struct("<QQH6xLL")  # its records' id and count, its flags, and their bytes of values and of validity
_FLAGS, _FIRST_BLOCK = 60, 64  # places in the file
_NO_LENGTH, _NO_LIST = 4, 16  # flags for what is unfinished: the last data block's length, the last list of blocks
_MOST_STEPS = 100_000


class _Block(NamedTuple):
    kind: bytes  # empty if there is none
    links: tuple[int, ...]
    start: int
    body: int
    end: int


def _block(data: Bytes, at: int) -> _Block:
    kind, length, count = _HEAD.unpack_from(data, at) if 0 < at <= len(data) - _HEAD.size else (b"", 0, 0)
    if kind[:2] != b"##" or (body := at + _HEAD.size + 8 * count) > len(data):
        return _Block(b"", (0,) * 3, at, at, at)
    return _Block(kind[2:], struct.unpack_from(f"<{count}Q", data, at + _HEAD.size), at, body, at + length)


def _chain(data: Bytes, at: int) -> Iterator[_Block]:
    """Blocks whose first link is to the next. One that is missing ends them."""
    seen = set()
    while at and at not in seen:
        seen.add(at)
        yield (block := _block(data, at))
        at = block.links[0]


def _value_links(data: Bytes, at: int, depth: int = 3) -> set[int]:
    """Where some channels, and their parts, keep values that are not in the record."""
    channels = [own for own in _chain(data, at if depth else 0) if own.kind == b"CN"]
    return {link for own in channels for link in (own.links[5], *_value_links(data, own.links[1], depth - 1)) if link}


def _data_blocks(data: Bytes, at: int) -> list[_Block]:
    if (block := _block(data, at)).kind == b"HL":
        return _data_blocks(data, block.links[0])
    if block.kind != b"DL":
        return [block] * bool(at)
    places = (link for own in _chain(data, at) for link in (own.links[1:] if own.kind else [own.start]))
    return [_block(data, link) for link in places if link]


def mended(path: Path, losses: Losses, folder: str) -> Path:
    """The file itself if nothing is amiss, and else a copy in `folder`."""
    data = mapped(path)
    flags, header = int.from_bytes(data[_FLAGS : _FLAGS + 2], "little"), _block(data, _FIRST_BLOCK)
    groups = [_DataGroup(data, own) for own in _chain(data, header.links[0]) if own.kind == b"DG"]
    damaged = [group for group in groups if group.is_in_rows and (flags or group.may_be_damaged())]
    if header.kind != b"HD" or not (flags or damaged):
        return path
    with (sound := Path(folder, "mended.mf4")).open("wb") as copy:
        copy.writelines(blocks(data))
        if not flags & _NO_LIST:  # asammdf looks for blocks that no list has yet
            for group in damaged:
                group.mend(copy, bool(flags & _NO_LENGTH), losses)
            _put(copy, 0, b"MDF     ")
            _put(copy, _FLAGS, bytes(2))
    return sound


def _put(file: IO[bytes], at: int, content: bytes) -> None:
    file.seek(at)
    file.write(content)


class _DataGroup:
    def __init__(self, data: Bytes, block: _Block) -> None:
        self._data, self._block, self._id_size = data, block, data[block.body]
        self._parts = _data_blocks(data, block.links[2])
        # By each channel group's record id. A size of None is that of values with their own lengths, as CAN's bytes.
        self._places, self._sizes = dict[int, int](), dict[int, int | None]()
        links: dict[int, set[int]] = {}
        for own in _chain(data, block.links[1]):
            if own.kind == b"CG" and own.body + _GROUP.size <= len(data):
                number, _, flags, values, validity = _GROUP.unpack_from(data, own.body)
                self._places[number], self._sizes[number] = own.body, None if flags & 1 else values + validity
                links[number] = _value_links(data, own.links[1]) if self._id_size else set()
        numbers = {place: number for number, place in self._places.items()}
        self._owners = [
            (owner, numbers[body])
            for owner, own in links.items()
            for link in own
            if (body := _block(data, link).body) in numbers
        ]
        self.is_in_rows = bool(self._sizes and self._parts) and {p.kind for p in self._parts} <= {b"DT", b"DZ", b""}

    def may_be_damaged(self) -> bool:
        """Zeros among one group's records show by their times, and need no mending."""
        data, parts = self._data, self._parts
        if any(not part.kind or part.end > len(data) for part in parts):
            return True
        plain = [part for part in parts if part.kind == b"DT" and self._id_size]
        pieces = (piece for part in plain for piece in blocks(data, part.body, part.end))
        return any(not any(data[p.end - 16 : p.end]) for p in plain) or any(HOLE[256:] in piece for piece in pieces)

    def mend(self, copy: IO[bytes], has_no_length: bool, losses: Losses) -> None:
        """It adds a data block at the end of `copy`, in place of the group's own."""
        with tempfile.TemporaryFile() as joined:
            first = joined.seek(min(self._parts[0].body, len(self._data)))  # so that places are those in the file
            is_whole = self._join(joined, has_no_length)
            joined.truncate()
            records = mapped(joined)
        start = copy.seek(-copy.seek(0, 2) % 8, 2)
        copy.seek(start + _HEAD.size)
        counts, lengths = Counter[int](), Counter[int]()
        for number, count, at, end in (self._interleaved if self._id_size else self._plain)(records, first, losses):
            copy.writelines(blocks(records, at, end) if count > 1 else [records[at:end]])
            counts[number] += count
            lengths[number] += end - at - self._id_size - 4
        if not (is_whole or losses.is_cut):
            losses.add_bytes(len(records), len(records), is_cut=True)
        _put(copy, start, _HEAD.pack(b"##DT", copy.tell() - start, 0))
        _put(copy, self._block.start + _HEAD.size + 16, struct.pack("<Q", start))
        for number, place in self._places.items():
            _put(copy, place + 8, struct.pack("<Q", counts[number]))
            if self._sizes[number] is None:
                _put(copy, place + 24, struct.pack("<Q", lengths[number]))

    def _join(self, file: IO[bytes], has_no_length: bool) -> bool:
        """The content of its blocks, up to any that is cut off. False if one is."""
        data = self._data
        for part in self._parts:
            if part.kind == b"DT":
                is_open = has_no_length and part is self._parts[-1]
                end = find(data, rb"##[A-Z]{2}\0{4}", part.body) if is_open else part.end
                file.writelines(blocks(data, part.body, min(end, len(data))))
                if end > len(data):
                    return False
                continue
            try:
                file.write(DataZippedBlock(address=part.start, stream=data, file_limit=len(data)).data)  # type: ignore[arg-type]
            except Exception:  # it is missing, or fails in any number of ways
                return False
        return True

    def _plain(self, records: Bytes, first: int, losses: Losses) -> Iterator[tuple[int, int, int, int]]:
        """As `_interleaved`, for one channel group."""
        number, size = next(iter(self._sizes.items()))
        count = (len(records) - first) // size if size else 0
        if (end := first + count * (size or 0)) < len(records):
            losses.add_bytes(end, len(records), is_cut=True)
        yield number, count, first, end

    def _interleaved(self, records: Bytes, first: int, losses: Losses) -> Iterator[tuple[int, int, int, int]]:
        """The id, count, start and end of the sound records."""
        sizes, id_size, stop = self._sizes, self._id_size, len(records)

        def number_at(at: int) -> int:
            return int.from_bytes(records[at : at + id_size], "little")

        def size_at(at: int) -> int:
            if (size := sizes.get(number := number_at(at), -1)) is None:
                size = 4 + int.from_bytes(records[at + id_size : at + id_size + 4], "little")
            return id_size + size if size >= 0 and (number or any(records[at : at + id_size + size])) else 0

        def resume(at: int) -> int:
            """An id is too short to be known by. So all places where one may stand are followed, until they agree."""
            if None in sizes.values():  # later records find those values by offsets, which count the lost bytes too
                return stop
            longest = id_size + max(filter(None, sizes.values()), default=0)
            if (hole := records.find(HOLE, at, at + longest + len(HOLE))) >= 0:
                at = find(records, rb"[^\0]", hole)
            places = [own for own in range(at, min(at + longest, stop)) if size_at(own)]
            for _ in range(_MOST_STEPS):
                if len(places) < 2:
                    return places[0] if places else stop
                place = heapq.heappop(places)
                if (following := place + size_at(place)) not in places and following < stop and size_at(following):
                    heapq.heappush(places, following)
            return stop

        held, counts = list[tuple[int, int, int, int]](), Counter[int]()
        for at, end, is_whole in sound_records(records, first, stop, size_at, resume, losses):
            if is_whole:
                held.append((number := number_at(at), 1, at, end))
                counts[number] += 1
                # A record waits for its values of their own length, which may come after it.
                if all(counts[owner] <= counts[values] for owner, values in self._owners):
                    yield from held
                    held.clear()
        if held and not losses.is_cut:
            losses.add_bytes(held[0][2], stop, is_cut=True)
