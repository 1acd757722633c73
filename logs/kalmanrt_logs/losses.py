"""Telling the user what could not be read."""

from collections import Counter
from collections.abc import Callable

_MOST_NAMED = 3


class Losses:
    """Of a file. They are gathered into one warning, which says how much is lost and where."""

    def __init__(self, name: str, warn: Callable[[str], None] = lambda fact: None) -> None:
        self.name, self._warn, self._has_told = name, warn, False
        self.clear()

    def clear(self) -> None:
        self._amounts: Counter[str] = Counter()
        self._places: list[str] = []
        self._count, self.is_cut = 0, False

    def add(self, where: str, cause: str, detail: str = "", amount: int = 1, unit: str = "message") -> None:
        self._amounts[unit] += amount
        self._count += 1
        if self._count <= _MOST_NAMED:
            self._places.append(f"{where}: {cause}{detail and f' ({detail[:200]})'}")

    def add_bytes(self, first: int, end: int, is_cut: bool = False) -> None:
        """`is_cut` says that nothing sound follows them."""
        self.is_cut |= is_cut
        cause = "the file is cut off, and whatever followed is lost" if is_cut else "the file is damaged"
        self.add(f"byte {first:,}", cause, amount=end - first, unit="byte")

    def begin_with(self, earlier: "Losses") -> None:
        """Those that were found as the file was opened."""
        self._amounts, self._places = earlier._amounts.copy(), earlier._places.copy()
        self._count, self.is_cut = earlier._count, earlier.is_cut

    def tell(self) -> None:
        """At the end of a pass over the file. A later pass would only find the same."""
        if self._count and not self._has_told:
            amounts = [f"{amount:,} {unit}{'s' * (amount > 1)}" for unit, amount in (+self._amounts).items()]
            skipped = f" Skipped: {' and '.join(amounts)}." * bool(amounts)
            more = f"; and at {self._count - _MOST_NAMED:,} more places" * (self._count > _MOST_NAMED)
            self._warn(f"{self.name}, {'; '.join(self._places)}{more}.{skipped}")
            self._has_told = True


class LiveLosses(Losses):
    """Of a source that has no end. It warns of the first few for each cause at once, and then ever more seldom."""

    def add(self, where: str, cause: str, detail: str = "", amount: int = 1, unit: str = "message") -> None:
        self._amounts[cause] += 1
        if (count := self._amounts[cause]) <= _MOST_NAMED:
            self._warn(f"{self.name}, {where}: {cause}{detail and f' ({detail[:200]})'}, so it is skipped.")
        elif str(count).rstrip("0") == "1":
            self._warn(f"{self.name}: {count:,} messages have been skipped so far because {cause}.")
