import os
import sys
import threading
from contextlib import suppress
from typing import Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import environment_token
from kalmanrt_cli.terminal import say


def demo(
    once: Annotated[bool, typer.Option("--once", help="Exit after the scores, with no page.")] = False,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="[default: 8000, or with --once any free port]")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page, when run at a desktop's terminal.")] = True,
) -> None:
    """Score the bundled vehicle models on a simulated drive, then show that drive on the live page.

    \b
    Example: kalmanrt demo --port 8080
    """
    require("serve")
    from kalmanrt import bundled
    from kalmanrt.model import Model
    from kalmanrt_cli.demo_drive import TRACK, keep_driving, position_table
    from kalmanrt_logs.reading.reader import Log
    from kalmanrt_service.app import create_app
    from kalmanrt_service.server import Server
    from kalmanrt_service.settings import Settings

    ekf, rkn, adaptive = models = [Model.load(path) for path in bundled.MODELS]
    drive = Log(bundled.DRIVE, ekf.description).whole()
    # The page opens on the first model, with the second beside it.
    app = create_app([adaptive, ekf, rkn], Settings(token=environment_token()), {TRACK: drive.truth})
    with Server(app, port=(0 if once else 8000) if port is None else port).in_background() as server:
        urls = [server.stream_url(model.name) for model in models]
        say("\n  ".join(["Streaming a simulated drive, with multipath, outages and wheel slip, through:", *urls]))
        print(position_table(urls, models), flush=True)
        if once:
            return
        with suppress(KeyboardInterrupt):
            say(f"Watch the car drive at {server.page_url}\nPress Ctrl-C to stop.")
            if browser:
                _open(server.page_url)
            keep_driving(urls, ekf, drive)


def _open(url: str) -> None:
    """With no display, `webbrowser` would start a text browser in this terminal."""
    import webbrowser

    has_display = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_display and sys.stderr.isatty():
        threading.Timer(0.3, webbrowser.open, [url]).start()
