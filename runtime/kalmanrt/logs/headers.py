"""Finding our names among a log's headers."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from kalmanrt.description import Description, Quantity
from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt.logs.units import is_other_scale

_UNIT = re.compile(r"(.*\S)\s*(?:\((.*)\)|\[(.*)\])", re.DOTALL)
_TIME_LIKE = ("t", "timestamp", "datetime", "stamp", "ts", "utc", "seconds", "times", "timems", "timeus", "timens")


def split_unit(header: str) -> tuple[str, str]:
    """(the name, the unit in brackets after it)"""
    match = _UNIT.fullmatch(header) if len(header) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


def _plain(text: str) -> str:
    return re.sub(r"[\s_\ufeff-]", "", unicodedata.normalize("NFKC", text).casefold())


class Headers:
    """The columns that a model reads. `renamed` maps some of its names to other headers."""

    def __init__(self, model: Description, renamed: Mapping[str, str], with_truth: bool) -> None:
        self._model, self._renamed = model, renamed
        names = [*model.input_names, *model.state_names, "time", "track"]
        for name in renamed:
            if name not in names:
                raise LogError(f"--column: unknown name {quoted(name)}. {suggestion(name, names)}")
        self.wanted = {name: renamed.get(name, name) for name in names}
        self._read = [name for name in names if with_truth or name not in model.state_names]

    def _matches(self, header: Sequence[str]) -> dict[str, list[int]]:
        """A header that is exactly some name is no other's. The rest may differ in case, spaces and a unit."""
        exact = set(self.wanted.values())
        places: dict[str, list[int]] = {}
        for place, text in enumerate(header):
            bare = split_unit(text)[0]
            keys = (
                {text} if text in exact else {f"({bare}"} if bare in exact else {f"~{_plain(t)}" for t in (text, bare)}
            )
            for key in keys:
                places.setdefault(key, []).append(place)
        return {
            name: places.get(text) or places.get(f"({text}") or places.get(f"~{_plain(text)}") or []
            for name, text in self.wanted.items()
        }

    def fit(self, header: Sequence[str]) -> tuple[bool, int]:
        """Whether `header` has all the inputs, and how many of our names it has."""
        matches = self._matches(header)
        return all(matches[name] for name in self._model.input_names), sum(map(bool, matches.values()))

    def places(self, header: Sequence[str], source: str) -> dict[str, int]:
        matches, places = self._matches(header), {}
        spare = [text for at, text in enumerate(header) if not any(at in found for found in matches.values())]
        for name in self._read:
            wanted, found = self.wanted[name], matches[name]
            if len(found) > 1:
                listed = " and ".join(quoted(header[at]) for at in found[:3])
                raise LogError(f"{source} has more than one column named {quoted(wanted)}: {listed}.")
            if found:
                places[name] = found[0]
            elif name in self._model.input_names or name in self._renamed:
                raise LogError(
                    f"{source} has no column {quoted(wanted)}. {suggestion(wanted, spare or header)} "
                    f"To read it from another column, add --column {name}=HEADER."
                )
        for name, place in places.items():
            rivals = [
                other for other in matches if matches[other] == [place] and self.wanted[other] != self.wanted[name]
            ]
            if rivals:
                raise LogError(
                    f"{source}: the column {quoted(header[place])} could be {name} or {rivals[0]}. "
                    "Say which with --column."
                )
        for quantity in (*self._model.observations, *self._model.states):
            if quantity.name in places and quantity.name not in self._renamed:
                _check_unit(quantity, header[places[quantity.name]], source)
        return places


def _check_unit(quantity: Quantity, header: str, source: str) -> None:
    ours, theirs = quantity.unit or "rad" * quantity.angle, split_unit(header)[1]
    if is_other_scale(ours, theirs):
        raise LogError(
            f"{source}: the column {quoted(header)} is in {theirs}, and the system has {quantity.name} in {ours}. "
            f"Convert one, or add --column {quoted(f'{quantity.name}={header}')} to read the numbers as they are."
        )


def time_like(header: Sequence[str], model: Description) -> str | None:
    """A header that probably holds the time under another name."""
    ours = {_plain(name) for name in (*model.input_names, *model.state_names)}
    return next(
        (text for text in header if (plain := _plain(split_unit(text)[0])) in _TIME_LIKE and plain not in ours), None
    )
