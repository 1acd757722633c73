"""A track as the service holds it, and the connection that feeds it."""

import hashlib
import logging
import time

from kalmanrt.track import Track

NAMELESS = bytes(16)  # stands for every client that gives no id


class Connection:
    """A socket, or one HTTP request. `is_resuming` says that its client has had its tracks before."""

    def __init__(self, client: str = "", is_resuming: bool = False) -> None:
        self.is_open = True
        self.client = hashlib.sha256(client.encode(errors="replace")).digest()[:16] if client else NAMELESS
        self.held: dict[str | None, LiveTrack] = {}  # the private track is under None
        self.lost: dict[str, Connection | None] = {}  # name → who took it; None for another replica
        self.had: set[str | None] = set()
        self._is_resuming = is_resuming

    def may_take(self, live: "LiveTrack") -> bool:
        """A client with an id never gets back a track that another has taken from it."""
        is_back = self.client != NAMELESS and (self._is_resuming or live.name in self.had)
        return not is_back or live.client in (None, self.client)

    def is_still_lost(self, name: str) -> bool:
        """The loser is told at least once, and for as long as the winner is known to be connected."""
        if name not in self.lost:
            return False
        if not ((winner := self.lost[name]) and winner.is_open):
            del self.lost[name]
        return True

    def close(self) -> None:
        self.is_open = False
        for table in (self.held, self.lost, self.had):
            table.clear()


class LiveTrack:
    __slots__ = ("claim", "client", "latest", "name", "owner", "saved", "seq", "track", "used_at")

    def __init__(self, name: str | None, track: Track, claim: str = "") -> None:
        self.name, self.track = name, track
        self.claim = claim  # lets this copy of the track, and no other, write to the store
        self.seq = self.saved = 0
        self.latest = b""  # the reply to reading `seq`
        self.owner: Connection | None = None
        self.client: bytes | None = None  # that took it last, if that is known
        self.used_at = time.monotonic()

    def give_to(self, connection: Connection) -> None:
        if self.owner is not connection:
            self.release(taken=True, by=connection)
        self.owner, self.client, self.used_at = connection, connection.client, time.monotonic()
        connection.held[self.name] = self
        if connection.client != NAMELESS:
            connection.had.add(self.name)

    def release(self, taken: bool = False, by: Connection | None = None) -> None:
        """`taken` has the owner told at its next reading."""
        if self.owner and self.owner.held.pop(self.name, None) and taken and self.name is not None:
            logging.getLogger("kalmanrt").debug("The track %r was taken from its connection.", self.name)
            self.owner.lost[self.name] = by
        self.owner = None
