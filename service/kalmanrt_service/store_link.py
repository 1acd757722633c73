"""A store as the models share it: whether it is up, and whether it still holds what it was given."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from kalmanrt.errors import ReadingError
from kalmanrt_service.stores.store import Store, StoreError

log = logging.getLogger("kalmanrt")
_SECONDS_BETWEEN_CHECKS = 0.2


def unavailable() -> ReadingError:
    return ReadingError("store_unavailable", "The store cannot be reached. Try again shortly.")


class StoreLink:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.fault: str | None = None  # why it is down
        self.losses = 0
        self.last_loss: str | None = None
        self.on_loss: list[Callable[[], None]] = []

    @contextmanager
    def calling(self) -> Iterator[Store]:
        """Turns a failure into `store_unavailable`."""
        try:
            yield self.store
        except StoreError as error:
            if self.fault is None:
                log.warning("The store is down, and tracks in memory go on unsaved. %s", error)
            self.fault = str(error)
            raise unavailable() from None
        finally:
            self._note_loss()

    def _note_loss(self) -> None:
        if loss := self.store.take_loss():
            log.error("%s The tracks in memory are saved again.", loss)
            self.losses, self.last_loss = self.losses + 1, loss
            for tell in self.on_loss:
                tell()

    async def check(self) -> None:
        """A store that is down is back only once it takes a write."""
        with suppress(ReadingError), self.calling() as store:
            await (store.write([]) if self.fault else store.check())
            if self.fault:
                log.info("The store is back.")
            self.fault = None

    async def keep_checking(self) -> None:
        while True:
            await self.check()
            await asyncio.sleep(_SECONDS_BETWEEN_CHECKS)
