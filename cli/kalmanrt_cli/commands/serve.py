import logging
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import RunningEngine, environment_token
from kalmanrt_cli.terminal import say
from kalmanrt_service.settings import Settings


def _option(name: str, meaning: str, **details: Any) -> Any:
    return typer.Option(f"--{name}", envvar=f"KALMANRT_{name.upper().replace('-', '_')}", help=meaning, **details)


def _limit(name: str, meaning: str, least: int = 1) -> Any:
    return _option(f"max-{name}", meaning, min=least, metavar="N")


def _seconds(name: str, meaning: str) -> Any:
    return _option(f"{name}-seconds", meaning, min=0.001, max=1e10, metavar="S")


def _models_in(given: Path) -> list[Path]:
    return sorted(own for own in given.iterdir() if own.suffix in (".onnx", ".so")) if given.is_dir() else [given]


def serve(
    models: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="MODEL...",
            envvar="KALMANRT_MODELS",
            help=".onnx or .so files, or folders of them. [default: bundled]",
        ),
    ] = None,
    host: Annotated[str, _option("host", "The address to listen on.", metavar="H")] = "127.0.0.1",
    port: Annotated[int, _option("port", "0 takes any free port.", min=0, max=65535, metavar="N")] = 8000,
    store: Annotated[str | None, _option("store", "Keep named tracks here.", metavar="PATH|redis://...")] = None,
    no_token: Annotated[bool, _option("allow-no-token", "Listen beyond loopback with no token.")] = False,
    origins: Annotated[
        list[str] | None, _option("allow-origin", "Let its pages in. Repeatable.", metavar="URL")
    ] = None,
    idle: Annotated[float, _seconds("idle", "A stored track this idle leaves memory.")] = Settings.idle_seconds,
    expire: Annotated[float, _seconds("expire", "A track this idle is gone.")] = Settings.expire_seconds,
    save: Annotated[float, _seconds("save", "The pause between writes to the store.")] = Settings.save_seconds,
    delay: Annotated[
        float, _option("max-delay", "Put a reading this late in its place.", min=0, max=1e10, metavar="SECONDS")
    ] = Settings.max_delay,
    carry_over: Annotated[
        bool, _option("carry-over", "Go on with the stored tracks of an earlier model that had the same states.")
    ] = False,
    request: Annotated[
        float, _seconds("request", "An HTTP request must arrive in this time.")
    ] = Settings.request_seconds,
    message: Annotated[int, _limit("message-bytes", "In one message.")] = Settings.max_message_bytes,
    nesting: Annotated[int, _limit("nesting", "Levels in one reading.", least=2)] = Settings.max_nesting,
    array: Annotated[int, _limit("array-length", "Readings in one message.")] = Settings.max_array_length,
    name: Annotated[int, _limit("name-length", "Characters in a track's name.")] = Settings.max_name_length,
    connections: Annotated[int, _limit("connections", "Open sockets.")] = Settings.max_connections,
    tracks: Annotated[int, _limit("tracks", "Named tracks in memory, for each model.")] = Settings.max_tracks,
    log_bytes: Annotated[int, _limit("log-bytes", "In a log that is dropped on the page.")] = Settings.max_log_bytes,
    level: Annotated[Literal["debug", "info", "warning", "error"], _option("log-level", "What to log.")] = "info",
    engine: RunningEngine = "auto",
) -> None:
    """Serve models over WebSocket and HTTP, with a live page. Each is named by its file's stem.

    With KALMANRT_TOKEN set, clients must send that token. KALMANRT_READ_TOKEN is a second one, which may only look.
    They are no options, as other users can read a command line.

    \b
    Example: kalmanrt serve car.onnx --store tracks.db
    """
    require("serve")
    from kalmanrt import bundled
    from kalmanrt.errors import KalmanrtError
    from kalmanrt_cli.engines import load_model
    from kalmanrt_service.app import create_app
    from kalmanrt_service.server import Server

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("kalmanrt").setLevel(level.upper())
    warnings.showwarning = lambda message, *_: logging.getLogger("kalmanrt").warning("%s", message)
    settings = Settings(
        store=store,
        token=environment_token(),
        allowed_origins=tuple(origins or ()),
        idle_seconds=idle,
        expire_seconds=expire,
        save_seconds=save,
        max_message_bytes=message,
        max_nesting=nesting,
        max_array_length=array,
        max_name_length=name,
        max_connections=connections,
        max_tracks=tracks,
        max_delay=delay,
        max_log_bytes=log_bytes,
        read_token=environment_token("KALMANRT_READ_TOKEN"),
        carry_over=carry_over,
        request_seconds=request,
    )
    paths = [path for given in models or bundled.MODELS for path in _models_in(given)]
    if not paths:
        raise KalmanrtError(f"There is no .onnx or .so file in {', '.join(map(str, models or ()))}.")
    loaded, engine_lines = zip(*(load_model(path, engine, True) for path in paths), strict=True)
    server = Server(create_app(loaded, settings), host, port, allow_no_token=no_token)
    for model in loaded:
        say(f"Serving {server.stream_url(model.name)}")
    for line in engine_lines:
        say(line)
    say(f"The live page is at {server.page_url}")
    server.run()
