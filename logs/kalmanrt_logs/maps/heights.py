"""Keeping heights above sea level and above the ellipsoid apart. They differ by the geoid's height: up to 107 m."""

from collections.abc import Callable

import numpy as np

from kalmanrt_logs.recordings.recording import Datum, Values

_CELLS_PER_DEGREE = 100  # the geoid changes by a decimetre at most within one


class Heights:
    """All heights are brought to the datum of the first, by the geoid's heights that the recordings tell."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._has_warned = warn, False
        self._first: tuple[str, str] | None = None  # its name, and what it is above
        self._first_plain: tuple[str, str] | None = None
        self._geoid: dict[complex, float] = {}  # by cell

    def note(self, name: str, datum: Datum | None) -> None:
        """Of a plain column, which is never converted."""
        if datum:
            self._first_plain = self._first_plain or (name, datum.above)
            if datum.above != self._first_plain[1]:
                self._tell(self._first_plain, name, datum)

    def shared(
        self, name: str, datum: Datum | None, latitude: Values, longitude: Values, height: Values, geoid: Values
    ) -> Values:
        if not datum:
            return height
        self._first = self._first or (name, datum.above)
        cells = np.round(_CELLS_PER_DEGREE * (latitude + 1j * longitude))
        is_told = np.isfinite(cells) & np.isfinite(geoid) & (geoid != 0)  # a receiver with no geoid says 0
        self._geoid.update(zip(cells[is_told].tolist(), geoid[is_told].tolist(), strict=True))
        if datum.above == self._first[1] or not np.isfinite(cells + height).any():
            return height
        if not self._geoid:
            self._tell(self._first, name, datum)
            return height
        known, sizes = np.array([*self._geoid]), np.array([*self._geoid.values()])
        distinct, rows = np.unique(np.nan_to_num(cells), return_inverse=True)
        geoid = np.where(is_told, geoid, sizes[[np.abs(known - cell).argmin() for cell in distinct]][rows])
        return height + geoid if datum.above == "sea level" else height - geoid

    def _tell(self, first: tuple[str, str], name: str, datum: Datum) -> None:
        if not self._has_warned:
            self._warn(
                f"the height {first[0]} is above {first[1]}, and {name} above {datum.above}. They differ by up to "
                "107 m, and are read as they are. To bring them together, give one of them an `offset` in the map."
            )
        self._has_warned = True
