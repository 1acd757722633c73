import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import Dbc, Output
from kalmanrt_cli.terminal import busy, warn

if TYPE_CHECKING:
    from kalmanrt_logs.variables import Variable


def init(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A built-in system.")] = None,
    output: Output = None,
    recording: Annotated[
        Path | None, typer.Option("--map", metavar="RECORDING", help="Guess a map for this recording.")
    ] = None,
    system: Annotated[
        str | None, typer.Option("--system", metavar="SYSTEM", help="The system or the model that the map is for.")
    ] = None,
    dbc: Dbc = None,
) -> None:
    """Write a built-in system's file, or a first guess at a recording's map. Both have comments, and are to edit.

    \b
    Example: kalmanrt init vehicle -o car.toml
             kalmanrt init --map drive.mcap --system car.toml -o car-map.toml
    """
    from kalmanrt.errors import KalmanrtError
    from kalmanrt_logs.output import text_output
    from kalmanrt_models.systems.catalogue import built_in_text

    if recording and system and not name:
        text = _guessed_map(recording, system, dbc or [], output.parent if output else Path())
    elif name and not (recording or system or dbc):
        text = built_in_text(name)
    else:
        raise typer.BadParameter("give either NAME, or --map and --system.")
    if output and output.is_file() and output.read_bytes() not in (b"", text.encode()):
        raise KalmanrtError(f"{output} exists, and may hold your edits. Remove it, or choose another name.")
    with text_output(output) as file:
        file.write(text)


def _guessed_map(path: Path, system: str, dbc: Sequence[Path], folder: Path) -> str:
    from kalmanrt_logs.libraries import reading
    from kalmanrt_logs.maps.guessing.writing import guess_map
    from kalmanrt_logs.recordings.formats import open_recording
    from kalmanrt_logs.recordings.recording import Context, DbcFile

    recording, (text, variables) = open_recording(path, Context(warn, dbc=[*map(DbcFile, dbc)])), _variables(system)
    with busy("reading the recording"), reading(recording.name):
        guess = guess_map(recording, text, variables, [Path(os.path.relpath(file, folder)) for file in dbc])
    for check in guess.checks:
        warn(check)
    if guess.open_names:
        warn(f"The map leaves {', '.join(guess.open_names)} open. Fill in their fields before you use it.")
    return guess.text


def _variables(system: str) -> tuple[str, list["Variable"]]:
    """With the system file's text."""
    from kalmanrt.file_kind import FileKind, file_kind
    from kalmanrt.model import Model
    from kalmanrt_logs.variables import variables_in, variables_of

    if file_kind(Path(system)) in (FileKind.ONNX, FileKind.NATIVE):
        model = Model.load(system).description
        return model.system, variables_of(model)
    require("train")
    from kalmanrt_models.systems.system import load_system

    loaded = load_system(system, may_leave_out=True)
    sections = {"states": loaded.states, "observations": loaded.observations, "controls": loaded.controls}
    return loaded.text, variables_in(loaded.text, sections)
