"""What every store offers.

Each key has a record and an owner: the claim of the one copy of the track that may write it. A replica that
has lost a track still has the old claim, so it cannot overwrite the new owner's work.
"""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple, Protocol

from kalmanrt.errors import KalmanrtError


class StoreError(KalmanrtError):
    """The store cannot be reached or used just now."""


class Claim(NamedTuple):
    key: str
    held: str  # the caller's claim so far, or ""
    new: str
    seen: str | None = None  # the only owner that it may replace: "" for none, and None for any


class Claimed(NamedTuple):
    is_kept: bool  # `held` was still good. Otherwise `new` is now the owner
    record: bytes | None


class Contested(NamedTuple):
    """The owner is not the one that was `seen`, and nothing has changed."""

    owner: str
    record: bytes | None


class Write(NamedTuple):
    key: str
    claim: str
    record: bytes
    seq: int = 0  # a write that arrives after a later one of its claim changes nothing


class Store(Protocol):
    """A key expires a set time after its last claim or write. One that is missing belongs to whoever holds it."""

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed | Contested]: ...

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        """Returns once the records would survive a crash. False is a write that another's claim refused."""

    async def read(self, key: str) -> bytes | None: ...

    async def some(self, prefix: str, most: int, other_than: Container[str]) -> dict[str, bytes]:
        """Records whose keys begin with `prefix`, as many as a short search finds."""

    async def delete(self, key: str) -> bool:
        """Remove the record and void every claim. False if there was no record."""

    async def check(self) -> None:
        """Look whether it can be reached, and still has what was written."""

    def take_loss(self) -> str | None:
        """Once for each time that the store is found to have lost records: what happened."""

    async def watch(self, on_taken: Callable[[str, str], None]) -> None:
        """Until cancelled, report (key, voided claim) for each takeover, as far as this store can tell of them."""

    async def close(self) -> None: ...
