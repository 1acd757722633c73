"""What every store offers.

Each key has a record and an owner: the claim of the one copy of the track that may write it. A replica that
has lost a track still has the old claim, so it cannot overwrite the new owner's work.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from kalmanrt import KalmanrtError


class StoreError(KalmanrtError):
    """The store cannot be reached or used just now."""


class Claim(NamedTuple):
    key: str
    held: str  # the caller's claim so far, or ""
    new: str


class Claimed(NamedTuple):
    is_kept: bool  # `held` was still good. Otherwise `new` is now the owner
    record: bytes | None


class Write(NamedTuple):
    key: str
    claim: str
    record: bytes


class Store(Protocol):
    """A key expires a set time after its last claim or write. One that is missing belongs to whoever holds it."""

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed]: ...

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        """Returns once the records would survive a crash. False is a write that another's claim refused."""

    async def read(self, key: str) -> bytes | None: ...

    async def delete(self, key: str) -> bool:
        """Remove the record and void every claim. False if there was no record."""

    async def watch(self, on_taken: Callable[[str, str], None]) -> None:
        """Until cancelled, report (key, voided claim) for each takeover, as far as this store can tell of them."""

    async def close(self) -> None: ...
