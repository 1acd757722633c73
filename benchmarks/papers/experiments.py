"""The rows of `experiments.toml`, which explains their keys."""

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict


class Row(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: str
    table: str
    system: str
    level: float = 0
    nu: float = 0
    both: dict[str, Any] = {}
    world: dict[str, Any] = {}
    model: dict[str, Any] = {}
    network: dict[str, Any] = {}
    training: tuple[int, int] = (1000, 100)
    test: tuple[int, int] = (200, 100)
    options: list[str]
    minutes: float = 1.5
    adaptive_minutes: float = 1
    smooths: bool = False
    baselines: list[Literal["ekf", "ukf", "pf", "large-pf", "tuned", "informed"]] = ["ekf"]
    paper: float | None = None
    paper_baselines: str = ""
    against: str = "paper"
    margin: float = 0.5
    note: str = ""


def rows() -> list[Row]:
    """An experiment with `rows` stands for one row for each of them, with those keys changed."""
    found = []
    for experiment in tomllib.loads(Path(__file__).with_suffix(".toml").read_text())["experiment"]:
        for changes in experiment.pop("rows", [{}]):
            label = changes.pop("id", changes.get("level"))
            suffix = "" if label is None else f"@{label}"
            found.append(Row.model_validate(experiment | changes | {"id": experiment["id"] + suffix}))
    return found
