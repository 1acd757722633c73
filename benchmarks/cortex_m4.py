"""Flash, RAM and the instructions of a step on an emulated Cortex-M4F, for the built-in systems and real drives."""

import argparse
import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kalmanrt_export
import kalmanrt_models
from kalmanrt import Model, bundled
from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_compiler.c.weights import Storage
from kalmanrt_export.c.sources import c_sources
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.systems.catalogue import BUILT_IN
from kalmanrt_report.text import table

BOARD = Path(__file__).parents[1] / "tests/export/cortex_m4"
COMPILER = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -std=c99 -Wall -Wextra"
COMPILER += " -Werror -DKALMANRT_NO_MAIN -nostartfiles --specs=nano.specs -ffunction-sections -Wl,--gc-sections"
EMULATOR = "qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -nic none -semihosting"
_INSTRUCTIONS_A_TICK = 5  # with -icount shift=3 an instruction takes 8 ns, and the board's clock runs at 25 MHz
_FIXES = """name = "fixes"
dt = 0.1
controls.r = {{ parts = ["xx", "xy", "xz", "yy", "yz", "zz"] }}
states.position = {{ size = 3, rate = "velocity", noise_std = 0.01 }}
states.velocity = {{ size = 3, rate = 0, noise_std = 0.1 }}
observations.fix = {{ size = 3, model = "position", {} }}
simulation.controls.r = [4, 1, 0.5, 3, -1, 5]
"""
NOISES = {
    "the diagonal of R": 'noise_std = ["sqrt(xx)", "sqrt(yy)", "sqrt(zz)"]',
    "all of R": 'noise_covariance = [["xx", "xy", "xz"], ["xy", "yy", "yz"], ["xz", "yz", "zz"]]',
}


class Measured(NamedTuple):
    flash: int  # bytes, with libm and the start-up code
    ram: int  # the bytes that were touched, with the stack
    instructions: Floats  # for each row
    mean: Floats
    refused: int


def readings_of(model: Model, log: LogSource) -> Floats:
    block = Log(log, model.description, with_truth=False).whole()
    return np.column_stack([block.values, block.steps()]).astype(np.float32)


def on_board(content: bytes, log: LogSource, weights: Storage = "float32") -> Measured:
    model = Model(OnnxEngine(content, "model"), "model")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in c_sources(content, model, weights).files.items():
            (folder / file).write_text(text)
        (folder / "board.ld").write_text(re.sub(r"LENGTH = \d+K", "LENGTH = 512K", (BOARD / "board.ld").read_text()))
        readings_of(model, log).tofile(folder / "in")
        files: list[Path | str] = [BOARD / "board.c", Path(__file__).with_name("stepping_board.c").resolve(), "model.c"]
        subprocess.run([*COMPILER.split(), "-I.", "-T", "board.ld", *files, "-lm", "-o", "elf"], cwd=folder, check=True)
        sizes = subprocess.check_output(["arm-none-eabi-size", "elf"], cwd=folder).splitlines()[1].split()
        command = [*EMULATOR.split(), "-icount", "shift=3", "-kernel", "elf"]
        ran = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900, check=True)
        results = np.fromfile(folder / "out", np.float32).reshape(-1, 1 + len(model.states))
    refused, ram = map(int, re.findall(r"^\d{5}$", ran.stdout + ran.stderr, re.MULTILINE))
    return Measured(int(sizes[0]) + int(sizes[1]), ram, results[:, 0] * _INSTRUCTIONS_A_TICK, results[:, 1:], refused)


def _cells(name: str, found: Measured) -> list[str]:
    counts = (f"{count:,.0f}" for count in (found.instructions.mean(), found.instructions.max()))
    return [name, f"{found.flash:,}", f"{found.ram:,}", *counts]


def _error(model: Model, log: Path, mean: Floats, mark: str | None) -> float:
    """Of the first two states, on the rows that the column `mark` chooses."""
    errors = np.linalg.norm(Log(log, model.description).whole().truth[:, :2] - mean[:, :2], axis=1)
    marks = replace(model.description, observations=(Quantity(mark or ""),), controls=(), observation_std=())
    return float(np.sqrt(np.nanmean(errors[Log(log, marks).whole().values[:, 0] == 1 if mark else slice(None)] ** 2)))


def _fixes(folder: Path) -> list[list[str]]:
    rows = []
    for name, noise in NOISES.items():
        (system := folder / "fixes.toml").write_text(_FIXES.format(noise))
        kalmanrt_export.export(system, path := system.with_suffix(".onnx"))
        log = kalmanrt_models.simulate(system, tracks=1, steps=200)
        rows.append(_cells(f"six states, and fixes with {name}", on_board(path.read_bytes(), log)))
    return rows


def _real(data: Path, trained: Path, folder: Path) -> list[list[str]]:
    """`trained` has the checkpoints of `benchmarks.real`."""
    rows, drive = [], data / "real/rtk-drive/test.csv.gz"
    plain, ours = (
        (data / "real/rtk-drive/system.toml").read_text(),
        Path("examples/rtk-drive/system.toml").read_text(),
    )
    (folder / "plain.toml").write_text(plain.replace('precision = "float64"', ""))
    kalmanrt_export.export(folder / "plain.toml", path := folder / "plain.onnx")
    rows.append(_cells("rtk-drive's own 15-state EKF", on_board(path.read_bytes(), drive)))
    model = kalmanrt_export.export(checkpoint := trained / "rtk-drive-ours-0.safetensors", path)
    rows.append(_cells("examples/rtk-drive, trained", found := on_board(path.read_bytes(), drive)))
    (folder / "double.toml").write_text(f'precision = "float64"\n{ours}')
    double = kalmanrt_export.export(checkpoint, folder / "double.onnx", system=folder / "double.toml").run(drive)
    errors = (
        _error(model, drive, mean, "outage")
        for mean in (found.mean, np.column_stack([double["north"], double["east"]]))
    )
    print("rtk-drive: {:.4f} m on the board, and {:.4f} m in float64".format(*errors))
    kalmanrt_export.export(trained / "battery-soc-ours-0.safetensors", path)
    cycle = min((data / "real/battery-soc").glob("test-*"))
    rows.append(_cells("examples/battery-soc, trained", on_board(path.read_bytes(), cycle)))
    model = kalmanrt_export.export(trained / "nclt-ours-0.safetensors", path)
    kinds: tuple[Storage, ...] = ("float32", "float16", "int8")
    for weights in kinds:
        runs = {log: on_board(path.read_bytes(), log, weights) for log in sorted((data / "data/nclt").glob("test-*"))}
        print(f"nclt, {weights}: {np.mean([_error(model, log, run.mean, None) for log, run in runs.items()]):.4f} m")
        rows.append(_cells(f"examples/nclt, trained, {weights}", next(iter(runs.values()))))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--trained", type=Path, default=Path("build/real"), help="Where benchmarks.real has written.")
    given, rows = parser.parse_args(), [["model", "flash", "RAM", "instructions, mean", "most"]]
    with tempfile.TemporaryDirectory() as name:
        for system in BUILT_IN:
            model = kalmanrt_export.export(system, path := Path(name, "model.onnx"))
            if model.dtype == np.float32:
                rows.append(_cells(system, on_board(path.read_bytes(), kalmanrt_models.simulate(system, steps=200))))
        rows += _fixes(Path(name))
        kinds: tuple[Storage, ...] = ("float32", "float16", "int8")
        for weights in kinds:
            rows.append(
                _cells(
                    f"bundled adaptive, {weights}", on_board(bundled.MODELS[-1].read_bytes(), bundled.DRIVE, weights)
                )
            )
        if given.data.is_dir() and given.trained.is_dir():
            rows += _real(given.data, given.trained, Path(name))
    print(table(rows))


if __name__ == "__main__":
    main()
