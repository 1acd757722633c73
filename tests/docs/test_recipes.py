"""Each recipe runs as the page says, and what it adds pays."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.docs.test_manual import ROOT
from tests.systems import read_columns

PAGE = (ROOT / "docs/recipes.md").read_text()
RECIPES = {re.match(r'name = "(\w+)"', text)[1]: text for text in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)}
WITHOUT = {
    "imu": ("noise_std = 0.5", "noise_std = 1e4"),
    "gps": (r'"0.5 \+ accuracy"', "7"),
    "late": (", delay = {.*?}", ""),
    "outliers": (", gate = 4", ""),
    "rail": ("offset = .*", ""),
    "battery": (r"interp\(.*?\)", "3 + 1.2 * charge"),
    "ellipse": ('"xy"], ."xy"', "0], [0"),
    "book": ("39", "-39"),
    "phone": (', when = "course >= 0"', ""),
    "repeats": (", held = true", ""),
    "parked": ("still = .*", ""),
    "odometry": (r"speed \* .cos.*?\]", "[speed, 0]"),
    "seasons": (r"level \+ s0", "level"),
    "arc": (r"\+ w \* dt", ""),
}
LOGGED = {  # what a logger does to a column
    "phone": ("course", lambda values: np.where(np.arange(len(values)) % 3, values, -1)),
    "repeats": ("fix", lambda values: values[::10].repeat(10)),
}


@pytest.mark.parametrize("name", [name for name in RECIPES if name not in ("level", "cart")])
def test_a_recipe_beats_the_same_file_without_it(kalmanrt, name):
    Path("recipe.toml").write_text(RECIPES[name])
    Path("plain.toml").write_text(re.sub(*WITHOUT[name], RECIPES[name]))
    for line in re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines():
        kalmanrt(*shlex.split(line)[1:])
    if name in LOGGED:
        log, (column, changed) = read_columns(Path("log.csv").read_text()), LOGGED[name]
        log[column] = changed(log[column])
        np.savetxt("log.csv", np.column_stack([*log.values()]), delimiter=",", header=",".join(log), comments="")
    kalmanrt("export", "plain.toml", "-o", "plain.onnx")
    ours, plain = json.loads(kalmanrt("evaluate", "recipe.onnx", "plain.onnx", "--log", "log.csv", "--json").out)
    assert ours["mse_db"] < plain["mse_db"] - 0.5


def test_the_network_learns_the_simulations_drag(kalmanrt):
    Path("cart.toml").write_text('outputs.force = "drag"\n' + RECIPES["cart"])
    for line in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)[-1].splitlines():
        kalmanrt(*shlex.split(line)[1:], *["--updates", 600] * ("train" in line))
    found = read_columns(kalmanrt("run", "cart.onnx", "cart.csv").out)
    assert np.median(np.abs(found["force"] + 0.5 * found["speed"] * np.abs(found["speed"]))) < 0.1
