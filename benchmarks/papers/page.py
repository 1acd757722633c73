"""The page of results. It is also the runner's memory of which rows are done."""

import fcntl
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from benchmarks.papers.experiments import Row

COLUMNS = ("row", "paper", "its baselines", "ours", "training", "our baselines", "`adaptive`", "goal")
_OPENING = """# The papers' experiments

`python -m benchmarks.papers` runs each row of `benchmarks/papers/experiments.toml` that this page lacks, and adds it.
`python -m benchmarks.papers ROW...` runs those again, and `--list` names them all. The machine is that of the
[benchmarks](benchmarks.md).

Each figure is a mean squared error in dB, on test tracks that are drawn apart from the training ones. In a row's name,
a number after @ is 1/r² in dB. "Ours" is our training of the paper's filter. Among our baselines, `ekf`, `ukf` and
`pf` (100 particles) have the filter's model and the true noises, `tuned` is the EKF with trained noises, and
`informed` knows the true model. For RTSNet all of them smooth.

The papers' figures are from Revach et al. (KalmanNet, arXiv 2107.10043, and RTSNet, arXiv 2110.04717). The paper on
CAN-Kalman-MLE gives its errors for bilateration as plots alone.
"""


def read(page: Path) -> dict[str, str]:
    """Each row's line."""
    lines = page.read_text().splitlines() if page.is_file() else []
    return {match[1]: line for line in lines if (match := re.match(r"\| `([^`]+)` \|", line))}


def add(page: Path, rows: Sequence[Row], row: Row, cells: Sequence[str]) -> None:
    with page.open("a") as lock:  # several runners may share the rows
        fcntl.flock(lock, fcntl.LOCK_EX)
        lines, parts = read(page) | {row.id: f"| `{row.id}` | {' | '.join(cells)} |"}, [_OPENING]
        for title, own in groupby((row for row in rows if row.id in lines), lambda row: row.table):
            heading = f"## {title}\n\n| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|\n"
            parts.append(heading + "".join(f"{lines[row.id]}\n" for row in own))
        page.write_text("\n".join(parts))
