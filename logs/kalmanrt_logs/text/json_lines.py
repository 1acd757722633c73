"""JSON lines as rows of cells. A line is a flat object, or a reading as the service takes it."""

import difflib
import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.text.headers import time_like
from kalmanrt_logs.text.source import legacy_text
from kalmanrt_logs.text.table import Row, Table


class Columns(NamedTuple):
    """The keys to read."""

    inputs: tuple[str, ...]
    states: tuple[str, ...]
    time: str
    track: str


def is_json_line(line: str, name: str) -> bool:
    """Of the first line of the file `name` that holds anything."""
    if line.strip() == "{":
        raise LogError(f"{name} is one JSON document, and no log. A log has a whole object on each line.")
    return line.lstrip().startswith("{")


def json_table(lines: Iterable[str], keys: Mapping[str, str], model: Description, losses: Losses, ahead: int) -> Table:
    """`keys` has the key for each of our names. The first `ahead` readings tell whether there are times and tracks."""
    inputs, states = (tuple(keys[name] for name in names) for names in (model.input_names, model.state_names))
    columns = Columns(inputs, states, keys.get("time", ""), keys.get("track", ""))
    objects, labels = _objects(lines, columns, losses), [key for key in (columns.time, columns.track) if key]
    opening = list(islice(objects, ahead))
    seen = [*dict.fromkeys(key for _, fields, _, _ in opening for key in fields)]
    stamps = [] if columns.time in seen else time_like(seen, ())  # for the warning that names them
    header = [*dict.fromkeys([*inputs, *states, *labels, *stamps])]

    def rows() -> Iterator[Row]:
        absent = dict.fromkeys(inputs, "NaN")
        for number, fields, fault, may_be_cut in chain(opening, objects):
            given = absent | {key: value for key, value in fields.items() if value is not None}
            yield Row(number, [_cell(given.get(key)) for key in header], fault, may_be_cut)

    return Table(header, "json", rows(), [key for key in labels if key not in seen] if seen else ())


def _objects(lines: Iterable[str], columns: Columns, losses: Losses) -> Iterator[tuple[int, Any, str | None, bool]]:
    """A message about something else, such as a device's status, is no reading. A log must have some reading."""
    known, has_read, names = {*columns.states, columns.time, columns.track}, not columns.inputs, list[str]()
    for number, line in enumerate(lines, 1):
        if line.lstrip()[:1] in ("", "#"):
            continue
        try:
            fields, fault = _fields(legacy_text(line), columns), None
        except ValueError as error:
            fields, fault = {}, str(error)
        has_input = not fields.keys().isdisjoint(columns.inputs)
        has_read, names = has_read or has_input, names or list(fields)
        if has_input or fields.keys() <= known or (has_read and columns.time in fields):
            yield number, fields, fault, line.count("{") > line.count("}")
        else:
            losses.add(f"line {number}", "it has none of the model's inputs", f"it has {quoted(list(fields))}")
    if names and not has_read:
        fault = f"it has none of {', '.join(columns.inputs[:6])}, but {quoted(names)}"
        raise LogError(f"{losses.name} is no log for this model: {fault}.")


def _fields(line: str, columns: Columns) -> dict[str, Any]:
    try:
        # Numbers stay as they are spelt, as in a CSV file.
        fields = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"broken JSON ({getattr(error, 'msg', 'nested too deeply')})") from None
    if not isinstance(fields, dict):
        raise ValueError("a reading is a JSON object")
    values = fields.pop("values") if isinstance(fields.get("values"), dict) else {}
    for key in (*values, *fields):
        if key not in columns.inputs and (key in values or _is_misspelt(key, columns)):
            known = (*columns.inputs, columns.time, columns.track)
            raise ValueError(f"unknown name {quoted(key)}. {suggestion(key, known)}".removesuffix("."))
    return fields | values


@functools.lru_cache(1024)
def _is_misspelt(key: str, columns: Columns) -> bool:
    """Other keys are ignored. But with no header to check, a slip in a name would pass for an absent value."""
    read = (*columns.inputs, columns.time, columns.track)
    if key in read or key in columns.states:
        return False
    return bool(difflib.get_close_matches(key[:100].lower(), [name.lower() for name in read], cutoff=0.8))


def _cell(value: Any) -> str:
    text = "" if value is None else value if isinstance(value, str) else quoted(value)
    return text.encode(errors="backslashreplace").decode()  # JSON can spell half of a surrogate pair
