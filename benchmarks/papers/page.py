"""The page of results. It is also the runner's memory of which rows are done."""

import fcntl
import textwrap
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path

from benchmarks.papers.experiments import Row

COLUMNS = ("row", "paper", "its baselines", "ours", "training", "our baselines", "adaptive", "goal")
_OPENING = """# The papers' experiments

This page repeats the experiments of the papers on KalmanNet, RTSNet and CAN-Kalman-MLE. Each row has a name:

```sh
python -m benchmarks.papers --list
```

`python -m benchmarks.papers` runs each row of `benchmarks/papers/experiments.toml` that this page lacks, and adds it.
`python -m benchmarks.papers ROW...` runs those again, and `--only ours` or `--only adaptive` one part.
Each training is on one core, within a time limit: `adaptive` has one to three minutes. Differences of
about 0.1 dB vary from seed to seed.

Each figure is a mean squared error in dB, on test tracks that are drawn apart from the training ones. In a row's name,
a number after @ is 1/r² in dB. "Ours" is our training of the paper's filter. Among our baselines, `ekf`, `ukf`,
`pf` (100 particles) and `large-pf` (2,000) have the filter's model and the true noises, `tuned` is the EKF with trained
noises, and `informed` knows the true model. For RTSNet all of them smooth, and so does `adaptive`.

The papers' figures are from Revach et al. (KalmanNet, arXiv 2107.10043, and RTSNet, arXiv 2110.04717). No errors are
quoted from the paper on CAN-Kalman-MLE: it plots those for bilateration, and we did not have its table for Lorenz.
"""


def read(page: Path) -> dict[str, dict[str, str]]:
    """Each row's cells, by their column."""
    lines = page.read_text().splitlines() if page.is_file() else []
    cells = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| `"))
    return {row_cells[0]: dict(zip(COLUMNS, row_cells, strict=True)) for row_cells in cells}


def update(page: Path, rows: Sequence[Row], changes: Mapping[str, Mapping[str, str]]) -> None:
    """Write the page anew, with `changes` to the cells of some rows."""
    with page.open("a") as lock:  # several runners may share the rows
        fcntl.flock(lock, fcntl.LOCK_EX)
        cells = read(page)
        cells |= {name: {**cells.get(name, {}), **changed} for name, changed in changes.items()}
        tables = groupby((row for row in rows if row.id in cells), lambda row: row.table)
        page.write_text(
            "\n".join([_OPENING, *(_table(title, list(table_rows), cells) for title, table_rows in tables)])
        )


def _table(title: str, rows: Sequence[Row], cells: Mapping[str, Mapping[str, str]]) -> str:
    lines = [f"## {title}", "", f"| {' | '.join(COLUMNS)} |", f"{'|---' * len(COLUMNS)}|"]
    for row in rows:
        paper = "" if row.paper is None else f"{row.paper:.2f}"
        row_cells = {**cells[row.id], "row": f"`{row.id}`", "paper": paper, "its baselines": row.paper_baselines}
        lines.append(f"| {' | '.join(row_cells.get(column, '') for column in COLUMNS)} |")
    for note in dict.fromkeys(row.note for row in rows if row.note):
        lines += ["", textwrap.fill(" ".join(note.split()), 120, break_on_hyphens=False)]
    return "\n".join([*lines, ""])
