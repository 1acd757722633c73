from typing import Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import ModelsArgument
from kalmanrt_cli.terminal import say


def serve(
    models: ModelsArgument,
    host: Annotated[str, typer.Option(metavar="H", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")] = 8000,
) -> None:
    """Serve models over WebSocket. Each is named by its file's stem.

    \b
    Example: kalmanrt serve car.onnx --port 8000
    """
    require("serve")
    from kalmanrt import Model
    from kalmanrt_service.app import create_app
    from kalmanrt_service.server import Server

    loaded = [Model.load(path) for path in models]
    server = Server(create_app(loaded), host, port)
    for model in loaded:
        say(f"Serving {server.stream_url(model.name)}")
    server.run()
