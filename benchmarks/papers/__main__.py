"""Run the papers' experiments, and write their page."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.papers import page
from benchmarks.papers.experiments import Row, rows
from benchmarks.papers.measuring import Measuring


def cells(row: Row, folder: Path, drives: Path, options: Sequence[object]) -> list[str]:
    """`options` go to every training."""
    measuring = Measuring(row, folder / row.id, drives)
    baselines = {name: measuring.baseline(name, options) for name in row.baselines} | measuring.given
    ours, minutes = measuring.trained("ours", "network", [*row.options, *options])
    adaptive = measuring.trained("adaptive", "model", options)[0]
    goal = ""
    if (mark := row.paper if row.against == "paper" else baselines[row.against]) is not None:
        mark = min(mark, *measuring.given.values(), mark) + row.margin
        goal = f"{mark:.2f}: {'met' if ours <= mark else f'short by {ours - mark:.2f}'}"
    return [
        "" if row.paper is None else f"{row.paper:.2f}",
        row.paper_baselines,
        f"{ours:.2f}",
        f"{minutes:.1f} min",
        ", ".join(f"{name} {figure:.2f}" for name, figure in baselines.items()),
        f"{adaptive:.2f}",
        goal,
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--page", type=Path, default=Path("docs/papers.md"))
    parser.add_argument("--folder", type=Path, default=Path("build/papers"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data/nclt"))
    parser.add_argument("--updates", type=int, help="cut each training short, to try the runner; give another --page")
    given, known = parser.parse_args(arguments), {row.id: row for row in rows()}
    if given.list:
        return print("\n".join(known))
    if unknown := set(given.rows) - set(known):
        parser.error(f"unknown row {min(unknown)}; see --list")
    for name in given.rows or known:
        if not given.rows and name in page.read(given.page):
            continue
        if known[name].system == "odometry" and not given.data.is_dir():
            print(f"Skipped {name}: {given.data} is absent.", file=sys.stderr)
            continue
        found = cells(known[name], given.folder, given.data, ["--updates", given.updates] if given.updates else [])
        page.add(given.page, list(known.values()), known[name], found)
        print(page.read(given.page)[name], flush=True)


if __name__ == "__main__":
    main()
