"""Running the app on uvicorn."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

import uvicorn
from fastapi import FastAPI

from kalmanrt import KalmanrtError


class Server:
    """Listens from the moment it is made. Port 0 takes any free one."""

    def __init__(self, app: FastAPI, host: str = "127.0.0.1", port: int = 8000) -> None:
        try:
            family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
            self._socket = socket.create_server((host, port), family=family, backlog=2048)
        except (OSError, UnicodeError) as error:
            cause = (getattr(error, "strerror", None) or str(error)).split(" (")[0]
            raise KalmanrtError(f"Cannot listen on {host}, port {port}: {cause}. See --host and --port.") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = f"{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"
        self._uvicorn = uvicorn.Server(uvicorn.Config(app, log_level="warning", ws_per_message_deflate=False))

    def stream_url(self, model: str) -> str:
        return f"ws://{self.address}/v1/models/{quote(model, safe='')}/stream"

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM."""
        self._uvicorn.run([self._socket])

    @contextmanager
    def in_background(self) -> Iterator["Server"]:
        thread = threading.Thread(target=self.run, daemon=True)
        thread.start()
        try:
            while not self._uvicorn.started:
                if not thread.is_alive():
                    raise KalmanrtError("The server stopped as it started.")
                time.sleep(0.01)
            yield self
        finally:
            self._uvicorn.should_exit = True
            thread.join()
