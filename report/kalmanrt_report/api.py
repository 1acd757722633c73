"""`evaluate`, for a notebook and for the command line."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from html import escape
from pathlib import Path
from typing import Any

from kalmanrt.errors import KalmanrtError
from kalmanrt.model import Model
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.map_file import MapSource
from kalmanrt_logs.output import PathLike, replacing
from kalmanrt_logs.reading.reader import log_options, with_truths
from kalmanrt_report.document import Result, report_html, tracks_to_draw
from kalmanrt_report.evaluation import Evaluation, Score, evaluate_model
from kalmanrt_report.tables import Table, drift_table, innovation_table, score_table
from kalmanrt_report.text import table


@dataclass(frozen=True, repr=False)
class Report:
    """Printed, it is the table of scores. In Jupyter it shows the whole report."""

    evaluations: list[Evaluation]

    @property
    def scores(self) -> list[dict[str, Any]]:
        """For each model, what `kalmanrt evaluate --json` prints."""
        return [
            {"model": name, **_fields(overall), "logs": [{"log": log, **_fields(score)} for log, score in by_log]}
            for name, overall, by_log, _ in self.evaluations
        ]

    def html(self) -> str:
        """A page that needs no other file."""
        subject = ", ".join(Path(log).name for log, _ in self.evaluations[0].by_log)
        shown = [Result(evaluation.model, evaluation.overall, evaluation.sketches) for evaluation in self.evaluations]
        return report_html(subject, self._tables(), shown)

    def save(self, path: PathLike) -> None:
        """Write the report as one HTML file.

        Args:
            path: Where.
        """
        with replacing(path) as draft:
            draft.write_text(self.html(), encoding="utf-8", errors="replace", newline="")

    def __repr__(self) -> str:
        return "\n\n".join(table(*cells) for cells in self._tables())

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 900px; border: 0"
        return (
            f'<iframe title="Report" sandbox="allow-scripts" style="{style}" srcdoc="{escape(self.html())}"></iframe>'
        )

    def _tables(self) -> list[Table]:
        rows = []
        for name, overall, by_log, _ in self.evaluations:
            rows += [([name, Path(log).name], score) for log, score in by_log]
            if len(by_log) > 1:
                rows.append(([name, "all"], overall))
        tables = []
        if errors := [(labels, score.errors) for labels, score in rows if score.errors]:
            tables.append(score_table(["model", "log"], errors))
        if any(score.innovations for _, score in rows):
            tables.append(innovation_table(["model", "log"], [(labels, score.innovations) for labels, score in rows]))
        if drifts := [(labels, score.drift) for labels, score in rows if score.drift]:
            tables.append(drift_table(["model", "log"], drifts))
        return tables


def _fields(score: Score) -> dict[str, Any]:
    nothing = {"rows": 0, "rmse": {}, "mse_db": None, "nees": None, "coverage": None}
    errors = asdict(score.errors) if score.errors else nothing
    drift = {"drift": score.drift._asdict()} if score.drift else {}
    return errors | drift | {"innovations": {name: asdict(figures) for name, figures in score.innovations.items()}}


def evaluate(
    models: Model | PathLike | Sequence[Model | PathLike],
    logs: LogSource | Sequence[LogSource],
    *,
    map: MapSource | None = None,
    truth: LogSource | Sequence[LogSource] | None = None,
    innovations: bool = False,
    outages: Mapping[str, float] | None = None,
    plots: bool = True,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
    progress: Callable[[float, str], None] = lambda share, model: None,
) -> Report:
    """Score models against ground truth, or by their innovations on a log that has none.

    Args:
        models: A `Model` or its path, or a list of those.
        logs: A path, a pandas or Polars frame, or a mapping of columns. Or a list of those.
        map: A map file, or a dict with what it would hold.
        truth: Recordings with the ground truth: one for all logs, or one for each.
        innovations: Score the innovations beside the truth too.
        outages: By observation, the seconds of the gaps to cut into it. The scores then cover those gaps.
        plots: Without them it is quicker.
        columns: The log's header for each name that it spells otherwise.
        time_unit: The unit of the log's times: ns, us, ms, s, min, h or d.
        warn: Gets each warning.
        progress: Gets the share that is done, and the model's name.
    """
    listed = models if isinstance(models, list | tuple) else [models]
    loaded = [given if isinstance(given, Model) else Model.load(given) for given in listed]  # type: ignore[arg-type]
    options, sources, found = log_options(map, columns, time_unit, warn), with_truths(logs, truth), []
    if not (loaded and sources):
        raise KalmanrtError("`evaluate` needs a model and a log.")
    for done, model in enumerate(loaded):

        def tell(share: float, done: int = done, name: str = model.name) -> None:
            progress((done + share) / len(loaded), name)

        drawn = tracks_to_draw(len(sources)) * plots
        found.append(evaluate_model(model, sources, options, innovations, tell, drawn, outages))
    return Report(found)
