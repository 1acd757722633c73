"""Run the papers' experiments, and write their page."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.papers import page
from benchmarks.papers.experiments import Row, rows
from benchmarks.papers.measuring import Measuring


def _ours(row: Row, measuring: Measuring) -> dict[str, str]:
    baselines = {name: measuring.baseline(name) for name in row.baselines} | measuring.given
    ours, minutes = measuring.trained("ours", "network", row.minutes, row.options)
    goal = ""
    if (mark := row.paper if row.against == "paper" else baselines[row.against]) is not None:
        mark = min([mark, *measuring.given.values()]) + row.margin
        goal = f"{mark:.2f}: {'met' if ours <= mark else f'short by {ours - mark:.2f}'}"
    return {
        "ours": f"{ours:.2f}",
        "training": f"{minutes:.1f} min",
        "our baselines": ", ".join(f"{name} {figure:.2f}" for name, figure in baselines.items()),
        "goal": goal,
    }


def _adaptive(row: Row, measuring: Measuring) -> dict[str, str]:
    return {"adaptive": f"{measuring.trained('adaptive', 'model', row.adaptive_minutes, [])[0]:.2f}"}


PARTS = {"ours": _ours, "adaptive": _adaptive}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--only", choices=PARTS, help="the paper's filter with the baselines, or `adaptive`")
    parser.add_argument("--page", type=Path, default=Path("docs/papers.md"))
    parser.add_argument("--folder", type=Path, default=Path("build/papers"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data/nclt"))
    parser.add_argument("--updates", type=int, help="cut each training short, to try the runner; give another --page")
    given, known = parser.parse_args(arguments), {row.id: row for row in rows()}
    if given.list:
        return print("\n".join(known))
    if unknown := set(given.rows) - set(known):
        parser.error(f"unknown row {min(unknown)}; see --list")
    page.update(given.page, list(known.values()), {})
    for row in (known[name] for name in given.rows or known):
        done = {} if given.rows else page.read(given.page).get(row.id, {})
        parts = [part for part in PARTS if given.only in (None, part) and not done.get(part)]
        parts = [part for part in parts if part != "adaptive" or row.adaptive_minutes]
        if parts and row.system == "odometry" and not given.data.is_dir():
            print(f"Skipped {row.id}: {given.data} is absent.", file=sys.stderr)
        elif parts:
            measuring = Measuring(row, given.folder / row.id, given.data, given.updates)
            for part in parts:
                cells = PARTS[part](row, measuring)
                page.update(given.page, list(known.values()), {row.id: cells})
                print(row.id, *cells.values(), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
