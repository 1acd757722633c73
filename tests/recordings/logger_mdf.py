"""MDF 4 as a logger streams it, by ASAM's layout: the description first, and then one data block."""

import struct

from tests.recordings.making import START


class _File:
    def __init__(self, is_finished):
        self.is_finished, self.blocks = is_finished, [bytes(104)]  # room for the header, which comes first

    def end(self):
        return 64 + sum(map(len, self.blocks))

    def block(self, kind, links, data, length=None):
        at, body = self.end(), struct.pack(f"<{len(links)}Q", *links) + data + bytes(0 if length else -len(data) % 8)
        self.blocks.append(struct.pack("<4s4xQQ", b"##" + kind, length or 24 + len(body), len(links)) + body)
        return at

    def channel(self, name, following, offset, size=8, data_type=4, parts=0, values=0):
        links, is_time = [following, parts, self.block(b"TX", [], name + b"\0"), 0, 0, values, 0, 0], name == b"t"
        kind = 2 if is_time else bool(values)
        return self.block(b"CN", links, struct.pack("<4B4L52x", kind, is_time, data_type, 0, offset, 8 * size, 0, 0))

    def group(self, following, channels, number, count, size, flags=0, source=0):
        facts = struct.pack("<QQH6xQ", number, count * self.is_finished, flags, size)
        return self.block(b"CG", [following, channels, 0, source, 0, 0], facts)

    def content(self, group, id_size, records):
        history = self.block(b"FH", [0, 0], bytes(16))
        data_group = self.block(b"DG", [0, group, self.end() + 64, 0], bytes([id_size]))
        self.block(b"DT", [], records, 24 + len(records) * self.is_finished)
        self.block(b"HD", [data_group, history, 0, 0, 0, 0], struct.pack("<Q24x", START // 10**9 * 10**9))
        mark, flags = (b"MDF     ", 0) if self.is_finished else (b"UnFinMF ", 0x25)  # counts and lengths are unset
        return b"".join(
            [struct.pack("<8s8s12xH30xH2x", mark, b"4.11    ", 411, flags), self.blocks.pop(), *self.blocks[1:]]
        )


def signals(times, values, names, is_finished):
    """With several names, each has a group of its own, and their records take turns."""
    file, group, id_size = _File(is_finished), 0, len(names) > 1
    for number, name in enumerate(names, 1):
        group = file.group(group, file.channel(b"t", file.channel(name.encode(), 0, 8), 0), number, len(times), 16)
    rows = (struct.pack("<dd", *row) for row in zip(times, values, strict=True))
    return file.content(group, id_size, b"".join(bytes([k + 1] * id_size) + r for r in rows for k in range(len(names))))


def can_frames(times, identifier, payloads):
    """Unfinished, and with each frame's bytes in a record of their own length, as a CANedge writes it."""
    file, records, offset = _File(False), [], 0
    own_length, parts = file.group(0, 0, 2, 0, 0, flags=1), 0
    for name, at, size in (("DataBytes", 14, 8), ("DataLength", 13, 1), ("IDE", 12, 1), ("ID", 8, 4)):
        is_bytes = name == "DataBytes"
        parts = file.channel(f"CAN_DataFrame.{name}".encode(), parts, at, size, 10 * is_bytes, 0, own_length * is_bytes)
    channels = file.channel(b"t", file.channel(b"CAN_DataFrame", 0, 8, 14, 10, parts), 0)
    group = file.group(own_length, channels, 1, 0, 22, flags=6, source=file.block(b"SI", [0] * 3, b"\2\2"))
    for time, payload in zip(times, payloads, strict=True):
        records.append(
            struct.pack("<BdLBBQBL", 1, time, identifier, 0, len(payload), offset, 2, len(payload)) + payload
        )
        offset += 4 + len(payload)
    return file.content(group, 1, b"".join(records))
