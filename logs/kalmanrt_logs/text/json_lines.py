"""JSON lines as rows of cells. A line is a flat object, or a reading as the service takes it."""

import difflib
import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from kalmanrt.description import Description
from kalmanrt.errors import quoted, suggestion
from kalmanrt_logs.text.headers import time_like
from kalmanrt_logs.text.source import legacy_text
from kalmanrt_logs.text.table import Row, Table


class Columns(NamedTuple):
    """The keys to read."""

    inputs: tuple[str, ...]
    states: tuple[str, ...]
    time: str
    track: str


def json_table(lines: Iterable[str], keys: Mapping[str, str], model: Description) -> Table:
    """`keys` has the key for each of our names. The first line settles whether the log has times and tracks."""
    inputs, states = (tuple(keys[name] for name in names) for names in (model.input_names, model.state_names))
    rows = _rows(lines, Columns(inputs, states, keys.get("time", ""), keys.get("track", "")))
    return Table(next(rows).cells, "json", rows)


def _rows(lines: Iterable[str], columns: Columns) -> Iterator[Row]:
    header: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.lstrip()[:1] in ("", "#"):
            continue
        try:
            fields, fault = _fields(legacy_text(line), columns), None
        except ValueError as error:
            fields, fault = {}, str(error)
        if not header:
            stamps = [] if columns.time in fields else time_like(list(fields), ())  # for the warning that names them
            labels = [key for key in (columns.time, columns.track) if key and (key in fields or fault)]
            header = [*dict.fromkeys([*columns.inputs, *columns.states, *labels, *stamps])]
            yield Row(number, header)
        for key in (columns.time, columns.track):
            if fields.get(key) is not None and key not in header:
                fault = f'it has "{key}", which the first line must then have too, if only as null'
        fields = dict.fromkeys(columns.inputs, "NaN") | {key: v for key, v in fields.items() if v is not None}
        yield Row(number, [_cell(fields.get(key)) for key in header], fault, line.count("{") > line.count("}"))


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
