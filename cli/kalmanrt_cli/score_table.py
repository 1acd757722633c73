"""Scores as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from kalmanrt_cli.terminal import table

if TYPE_CHECKING:
    from kalmanrt.scores import Scores


def score_table(headings: Sequence[str], rows: Sequence[tuple[Sequence[str], "Scores | None"]]) -> str:
    """Each row has a label for each heading, and its scores."""
    states = list(dict.fromkeys(state for _, scores in rows if scores for state in scores.rmse))
    lines = [[*headings, *(f"RMSE {state}" for state in states), "MSE dB", "NEES", "95% coverage"]]
    for labels, scores in rows:
        figures: list[float | None] = [None] * (len(states) + 3)
        if scores:
            figures = [*map(scores.rmse.get, states), scores.mse_db, scores.nees, scores.coverage]
        formats = [*["#.4g"] * len(states), ".2f", ".2f", ".1%"]
        lines.append([*labels, *map(figure, figures, formats)])
    return table(lines, len(headings))


def figure(value: float | None, spelling: str) -> str:
    return "-" if value is None else format(value, spelling)
