"""Finding our names among a log's headers."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt_logs.variables import needed_inputs

_UNIT = re.compile(r"(.*\S)\s*(?:[(（](.*)[)）]|\[(.*)\])", re.DOTALL)
_INDEXED = re.compile(r"\S\[\d+\]$")
_TIME_WORD = re.compile(
    r"time|stamp|epoch|zeit|^(?:t|ts|tow|itow|date|utc|clock|elapsed|secs?|seconds|millis|micros|nanos|[mun]s|[mun]sec)$"
)
_NO_COLUMN = "none"  # for `time` or `track`


def split_unit(header: str) -> tuple[str, str]:
    """(the name, the unit in brackets after it)"""
    match = _UNIT.fullmatch(header) if len(header) < 200 and not _INDEXED.search(header) else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


def _plain(text: str) -> str:
    return re.sub(r"[\s_\ufeff-]", "", unicodedata.normalize("NFKC", text).casefold())


def is_spelling_of(header: str, name: str) -> bool:
    return _plain(header) == _plain(name)


class Headers:
    """The columns that a model reads. `renamed` maps some of its names to other headers."""

    def __init__(self, model: Description, renamed: Mapping[str, str], with_truth: bool) -> None:
        self._inputs, self._needed, self._renamed = model.input_names, needed_inputs(model), renamed
        names = [*model.input_names, *model.state_names, "time", "track"]
        for name in renamed:
            if name not in names:
                raise LogError(f"--column: unknown name {quoted(name)}. {suggestion(name, names)}")
        names = [name for name in names if name not in ("time", "track") or renamed.get(name) != _NO_COLUMN]
        self.wanted = {name: renamed.get(name, name) for name in names}
        self._read = [name for name in names if with_truth or name not in model.state_names]

    def _matches(self, header: Sequence[str]) -> dict[str, list[int]]:
        """A header that is exactly some name is no other's. The rest may differ in case, spaces and a unit."""
        exact = set(self.wanted.values())
        indices: dict[str, list[int]] = {}
        for index, text in enumerate(header):
            bare = split_unit(text)[0]
            keys = (
                {text} if text in exact else {f"({bare}"} if bare in exact else {f"~{_plain(t)}" for t in (text, bare)}
            )
            for key in keys:
                indices.setdefault(key, []).append(index)
        return {
            name: indices.get(text) or indices.get(f"({text}") or indices.get(f"~{_plain(text)}") or []
            for name, text in self.wanted.items()
        }

    def _lacking_if_absent(self, matches: Mapping[str, list[int]]) -> Sequence[str]:
        """Where all inputs are optional, a log still needs one."""
        return self._needed if any(matches[name] for name in self._inputs) else self._inputs

    def fit(self, header: Sequence[str]) -> tuple[bool, int]:
        """Whether `header` has all the inputs, and how many of our names it has."""
        matches = self._matches(header)
        return all(matches[name] for name in self._lacking_if_absent(matches)), sum(map(bool, matches.values()))

    def indices(self, header: Sequence[str], source: str) -> dict[str, int]:
        matches, indices = self._matches(header), {}
        spare = [text for at, text in enumerate(header) if not any(at in found for found in matches.values())]
        for name in self._read:
            wanted, found = self.wanted[name], matches[name]
            if len(found) > 1:
                listed = " and ".join(quoted(header[at]) for at in found[:3])
                raise LogError(f"{source} has more than one column named {quoted(wanted)}: {listed}.")
            if found:
                indices[name] = found[0]
            elif name in self._lacking_if_absent(matches) or name in self._renamed:
                raise LogError(
                    f"{source} has no column {quoted(wanted)}. {suggestion(wanted, spare or header)} "
                    f"To read it from another column, add --column {name}=HEADER."
                )
        for name, index in indices.items():
            rivals = [
                other for other in matches if matches[other] == [index] and self.wanted[other] != self.wanted[name]
            ]
            if rivals:
                raise LogError(
                    f"{source}: the column {quoted(header[index])} could be {name} or {rivals[0]}. "
                    "Say which with --column."
                )
        return indices


def time_like(header: Sequence[str], taken: Collection[int]) -> list[str]:
    """The headers that may hold the time under another name. The columns at `taken` are read as something else."""

    def words(text: str) -> list[str]:
        return re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(text)[0]).casefold())

    def is_likely(text: str) -> bool:
        return any(map(_TIME_WORD.search, words(text))) and (
            len(words(text)) == 1 or words(text)[-1] not in ("ms", "t")
        )

    return [text for index, text in enumerate(header) if index not in taken and is_likely(text)]
