"""Scores as the cells of a table, for the terminal or for a report."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple

from kalmanrt_report.drift import Drift
from kalmanrt_report.scoring.innovations import Innovations
from kalmanrt_report.scoring.scores import Scores

Table = tuple[Sequence[Sequence[str]], int]  # the headings and the rows; how many of the columns hold names


def score_table(headings: Sequence[str], rows: Sequence[tuple[Sequence[str], Scores | None]]) -> Table:
    """Each row has a label for each heading, and its scores."""
    if not any(scores for _, scores in rows):
        return [headings, *(labels for labels, _ in rows)], len(headings)
    states = list(dict.fromkeys(state for _, scores in rows if scores for state in scores.rmse))
    lines = [[*headings, *(f"RMSE {state}" for state in states), "MSE dB", "NEES", "95% coverage"]]
    for labels, scores in rows:
        figures: list[float | None] = [None] * (len(states) + 3)
        if scores:
            figures = [*map(scores.rmse.get, states), scores.mse_db, scores.nees, scores.coverage]
        formats = [*["#.4g"] * len(states), ".2f", ".2f", ".1%"]
        lines.append([*labels, *map(figure, figures, formats)])
    return lines, len(headings)


def innovation_table(headings: Sequence[str], rows: Sequence[tuple[Sequence[str], Mapping[str, Innovations]]]) -> Table:
    lines = [[*headings, "innovations of", "count", "mean", "RMS", "NIS", "95% coverage", "lag-1 correlation"]]
    formats = [",d", "#.3g", "#.4g", ".2f", ".1%", ".2f"]
    for labels, by_name in rows:
        lines += [[*labels, name, *map(figure, astuple(figures), formats)] for name, figures in by_name.items()]
    return lines, len(headings) + 1


def drift_table(headings: Sequence[str], rows: Sequence[tuple[Sequence[str], Drift]]) -> Table:
    states = list(dict.fromkeys(state for _, drift in rows for state in drift.final_rmse))
    lines = [[*headings, "outages, which alone are scored", *(f"final RMSE {state}" for state in states)]]
    for labels, (count, rmse) in rows:
        lines.append([*labels, f"{count:,}", *(figure(rmse.get(state), "#.4g") for state in states)])
    return lines, len(headings)


def figure(value: float | None, spelling: str) -> str:
    return "-" if value is None else format(value, ".2g" if "f" in spelling and abs(value) >= 1e6 else spelling)
