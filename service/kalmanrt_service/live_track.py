"""A track as the service holds it, and the connection that feeds it."""

import logging
import struct
import time

from kalmanrt import Model, ModelError, ReadingError, Track
from kalmanrt.errors import check_format, quoted

FORMAT = 1
_HEADER = struct.Struct("<HQI")  # format, seq, length of the latest reply; then that reply, then `Track.save`


class Connection:
    """A socket, or one HTTP request."""

    def __init__(self) -> None:
        self.is_open = True
        self.held: dict[str | None, LiveTrack] = {}  # the private track is under None
        self.lost: dict[str, Connection | None] = {}  # name → who took it; None for another replica

    def close(self) -> None:
        self.is_open = False
        self.held.clear()
        self.lost.clear()


class LiveTrack:
    __slots__ = ("claim", "latest", "name", "owner", "saved", "seq", "track", "used_at")

    def __init__(self, name: str | None, track: Track, claim: str = "") -> None:
        self.name, self.track = name, track
        self.claim = claim  # lets this copy of the track, and no other, write to the store
        self.seq = self.saved = 0
        self.latest = b""  # the reply to reading `seq`
        self.owner: Connection | None = None
        self.used_at = time.monotonic()

    def give_to(self, connection: Connection) -> None:
        if self.owner is not connection:
            self.release(taken=True, by=connection)
        self.owner, self.used_at = connection, time.monotonic()
        connection.held[self.name] = self

    def release(self, taken: bool = False, by: Connection | None = None) -> None:
        """`taken` has the owner told at its next reading."""
        if self.owner and self.owner.held.pop(self.name, None) and taken and self.name is not None:
            logging.getLogger("kalmanrt").debug("The track %r was taken from its connection.", self.name)
            self.owner.lost[self.name] = by
        self.owner = None

    def to_record(self) -> bytes:
        return _HEADER.pack(FORMAT, self.seq, len(self.latest)) + self.latest + self.track.save()

    @classmethod
    def from_record(cls, name: str, model: Model, record: bytes, claim: str = "", max_delay: float = 0) -> "LiveTrack":
        try:
            version, seq, length = _HEADER.unpack_from(record)
            check_format("It", "record", version, FORMAT)
            live = cls(name, model.track(resume=record[_HEADER.size + length :], max_delay=max_delay), claim)
        except (ModelError, struct.error) as error:
            message = f"The stored track {quoted(name)} cannot be used. {error} DELETE it to start anew."
            raise ReadingError("incompatible_track", message) from None
        live.seq = live.saved = seq
        live.latest = record[_HEADER.size : _HEADER.size + length]
        return live
