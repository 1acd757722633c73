import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import Dbc, TimeUnit
from kalmanrt_cli.terminal import busy, printable, table, warn

if TYPE_CHECKING:
    from kalmanrt.description import Description

_OUR_SUFFIXES = (".onnx", ".so", ".safetensors", ".pt", ".pth", ".ckpt")


def inspect(
    path: Annotated[Path, typer.Argument(metavar="MODEL|CHECKPOINT|RECORDING")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the system file in it.")] = False,
    dbc: Dbc = None,
    time_unit: TimeUnit = None,
) -> None:
    """Tell what a model or a checkpoint is, or list a recording's fields.

    \b
    Example: kalmanrt inspect car.onnx
    """
    from kalmanrt.file_kind import FileKind, file_kind

    if file_kind(path) in (FileKind.OTHER, FileKind.ZIP) and path.exists() and path.suffix not in _OUR_SUFFIXES:
        return _recording(path, dbc or [], time_unit, as_json)
    is_checkpoint = file_kind(path) in (FileKind.CHECKPOINT, FileKind.TORCH)
    description, facts = _checkpoint(path) if is_checkpoint else _model(path)
    if as_json:
        print(json.dumps((description.to_dict() if description else {}) | facts, indent=2))
        return
    print(printable(f"{path}: {facts.pop('kind')}"))
    rows = (_summary(description) if description else {}) | facts
    print(
        table(
            [[key if " " in key else key.replace("_", " "), _spelt(value) or "none"] for key, value in rows.items()],
            left=2,
        )
    )


def _recording(path: Path, dbc: list[Path], time_unit: str | None, as_json: bool) -> None:
    from kalmanrt.errors import LogError
    from kalmanrt_logs.recordings.formats import open_recording, reader_for
    from kalmanrt_logs.recordings.listing import listing
    from kalmanrt_logs.recordings.recording import Context, DbcFile, TimeRule

    with busy("reading the recording"):
        try:
            recording = open_recording(
                path, Context(warn, lambda group: TimeRule(unit=time_unit), [*map(DbcFile, dbc)])
            )
        except LogError as error:
            is_unnamed = reader_for(path) is None and "no log" not in str(error)
            raise LogError(f"{error}{' It is not an ONNX model either.' * is_unnamed}") from None
        groups = listing(recording)
    if as_json:
        return print(json.dumps({"kind": recording.title, "groups": [*map(asdict, groups)]}, indent=2))
    print(printable(f"{path}: {recording.title}"))
    for listed in groups:
        facts = [listed.type] * (listed.type not in ("", listed.group)) + [
            f"{listed.count:,} messages" if listed.count else "no times"
        ]
        facts += [f"{listed.rate:.4g} Hz"] if listed.rate else []
        facts += [f"from {listed.first:.3f} to {listed.last:.3f} s"] if listed.count else []
        print(printable(f"\n{listed.group or path.name}: {', '.join(facts)}"))
        print(table([["", name, unit] for name, unit in listed.fields.items()], left=3))


def _summary(description: "Description") -> dict[str, Any]:
    return {
        "system": description.name,
        "filter": description.filter,
        "dt": f"{description.dt:g} s",
        **{
            role: ", ".join(
                _labelled(q.name, q.unit, "angle" * q.angle, "rotation" * q.rotation)
                for q in getattr(description, role)
            )
            for role in ("states", "observations", "controls")
        },
        **({"outputs": ", ".join(description.output_names)} if description.outputs else {}),
        **{
            f"network {network.name}": f"{', '.join(network.inputs)} → {', '.join(network.outputs)}; "
            + (f"{network.weights:,} weights" if network.weights else "untrained or left out")
            for network in (description.checks.networks if description.checks else ())
        },
        **(
            {"its state": ", ".join(map(_labelled, module.paths, map(str, module.sizes)))}
            if (module := description.module)
            else {}
        ),
        "covariance": "yes" if description.covariance else "no",
        "precision": description.precision,
        **({"origin": ", ".join(map(repr, description.origin))} if description.origin else {}),
        "state size": description.state_layout.size,
    }


def _model(path: Path) -> tuple["Description", dict[str, Any]]:
    from kalmanrt.model import Model

    model = Model.load(path)
    return model.description, {"kind": "model", "identity": model.identity}


def _checkpoint(path: Path) -> tuple["Description | None", dict[str, Any]]:
    require("train")
    from kalmanrt_export.sources import open_research
    from kalmanrt_models.checkpoint import load_checkpoint
    from kalmanrt_models.filters.flat import FlatFilter

    if research := open_research(path):
        return None, {"kind": "research checkpoint", **research.facts()}
    checkpoint = load_checkpoint(path)
    return FlatFilter(checkpoint.filter).describe(), {"kind": "checkpoint", **checkpoint.facts()}


def _labelled(name: str, *notes: str) -> str:
    return f"{name} ({', '.join(filter(None, notes))})" if any(notes) else name


def _spelt(value: Any) -> str:
    if isinstance(value, dict):
        parts = {key: f"({_spelt(part)})" if isinstance(part, dict) else _spelt(part) for key, part in value.items()}
        return ", ".join(f"{key} = {part}" for key, part in parts.items() if value[key] is not None)
    return f"{value:.5g}" if isinstance(value, float) else str(value)
