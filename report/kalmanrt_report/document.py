"""Putting the report together. Names and paths go in escaped, or as JSON that its script uses as text."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

from kalmanrt_report import plots
from kalmanrt_report.evaluation import Score
from kalmanrt_report.sketch import Sketch
from kalmanrt_report.tables import Table

_FOLDER = Path(__file__).parent
# In order of need.
_SCRIPTS = ("uPlot.iife.min", "trace", "elements", "canvas", "plane", "strip", "board", "sensors", "networks")
_TRACKS, _LOGS = 6, 12  # that are drawn


class Result(NamedTuple):
    model: str
    score: Score
    sketches: Mapping[str, Sketch]  # by log


def tracks_to_draw(logs: int) -> list[int]:
    """How many, for each log."""
    return [max(1, _TRACKS // logs) if index < _LOGS else 0 for index in range(logs)]


def report_html(subject: str, tables: Sequence[Table], results: Sequence[Result]) -> str:
    tracks: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for shade, result in enumerate(results):
        for log, sketch in result.sketches.items():
            for name, track in sketch.tracks.items():
                tracks.setdefault((log, name), []).append({"name": result.model, "shade": shade, **track.to_dict()})
    data = {
        "tracks": [{"log": Path(log).name, "name": name, "traces": traces} for (log, name), traces in tracks.items()],
        "calibrations": [
            {"name": model, "shade": shade, "points": [*score.calibration.items()], "isOfTruth": bool(score.errors)}
            for shade, (model, score, _) in enumerate(results)
            if score.calibration
        ],
    }
    script = _joined(*(plots.FOLDER / f"{name}.js" for name in _SCRIPTS), _FOLDER / "report.js")
    script = re.sub(r"^import .*\n", "", script, flags=re.MULTILINE)  # they are one module now
    return Template(_joined(_FOLDER / "report.html")).substitute(
        subject=escape(subject),
        tables="\n".join(_table_html(*table) for table in tables),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=_joined(plots.FOLDER / "uPlot.min.css", plots.FOLDER / "plots.css", _FOLDER / "report.css"),
        licence=escape(_joined(plots.FOLDER / "uPlot.LICENSE")),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _joined(*files: Path) -> str:
    return "\n".join(file.read_text(encoding="utf-8") for file in files)


def _table_html(rows: Sequence[Sequence[str]], left: int) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        kinds = (' class="name"' if at < left else f' data-label="{escape(name)}"' for at, name in enumerate(rows[0]))
        return "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for cell, kind in zip(cells, kinds, strict=True))

    lines = (f"<tr>{line(row, 'td' if index else 'th')}</tr>" for index, row in enumerate(rows))
    return '<div class="wide"><table>\n{}\n</table></div>'.format("\n".join(lines))
